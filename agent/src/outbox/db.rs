//! Writes to the outbox's database. Each write is one durable transaction.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use labtap_protocols::audit::{Head, Host, Scope, Seq};
use rusqlite::Connection;
use uuid::Uuid;

use super::file::{OpenFiles, Transaction};
use super::positions::Positions;
use super::reader::Reader;
use super::repeats::Repeats;
use super::transaction::WriteTransaction;
use super::{Submission, file};
use crate::Error;
use crate::config::{Config, OutboxSettings, PayloadPolicy};
use crate::system::identity;

/// A clock in milliseconds that runs at the speed of real time, and never steps.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OutboxClock {
    base: u64,
    started: Instant,
}

impl OutboxClock {
    pub(super) fn starting_at(base: u64) -> Self {
        Self { base, started: Instant::now() }
    }

    pub(super) fn tick(&self) -> u64 {
        self.base + self.started.elapsed().as_millis() as u64
    }
}

#[derive(Clone, Debug)]
pub(crate) struct OutboxPolicy {
    pub(crate) host: Host,
    pub(crate) payloads: PayloadPolicy,
    pub(crate) retention: OutboxSettings,
    pub(crate) destinations: Vec<String>,
    /// How many sources share the quota.
    pub(crate) sources: u64,
    /// How many events one step of a fork moves. Commits wait while a step runs.
    pub(crate) move_step: u64,
}

impl OutboxPolicy {
    pub(crate) fn of(config: &Config) -> Self {
        let settings = &config.settings;
        Self {
            host: config.host(),
            payloads: settings.payloads,
            retention: settings.outbox,
            destinations: config.destination_ids(),
            sources: config.sources().iter().filter(|source| source.makes_events()).count() as u64,
            move_step: 500,
        }
    }
}

pub(crate) struct OutboxDb {
    pub(crate) reader: Reader,
    pub(crate) policy: OutboxPolicy,
    /// The scope of the agent's own events in this run.
    pub(crate) scope: Arc<Scope>,
    pub(super) clock: OutboxClock,
    pub(crate) cursors: HashMap<String, Head>,
    pub(super) are_cursors_saved: bool,
    /// False until the first commit after a new policy. If payloads are no longer forwarded, that
    /// commit marks those that were waiting as only copies.
    is_policy_applied: bool,
    pub(super) path: PathBuf,
    files: OpenFiles,
    pub(super) is_closed: bool,
    /// The newest event. While a fork moves its backlog, that is still in the old stream.
    pub(super) head: Head,
    /// While a fork moves its backlog: the `seq` of `head` at the last step.
    pub(super) moved_at: Option<Seq>,
    last_payload_id: u64,
    repeats: Repeats,
}

impl OutboxDb {
    pub(crate) fn open(path: &Path, policy: OutboxPolicy) -> Result<Self, Error> {
        file::finish_replacement(path)?;
        let reader = Reader { connection: file::open_for_writing(path)? };
        let first_stream =
            "INSERT INTO streams (id, first) SELECT ?1, 1 WHERE NOT EXISTS (SELECT 1 FROM streams)";
        reader.connection.execute(first_stream, [Uuid::new_v4().to_string()])?;
        let mut cursors = reader.cursors()?;
        cursors.retain(|destination, _| policy.destinations.contains(destination));
        let unmoved_head = reader.unmoved_head()?;
        Ok(Self {
            scope: identity::scope("agent", &policy.host.workstation_id).into(),
            clock: reader.clock()?,
            cursors,
            are_cursors_saved: false,
            is_policy_applied: false,
            path: path.into(),
            files: OpenFiles::of(path),
            is_closed: false,
            head: unmoved_head.map_or_else(|| reader.head(), Ok)?,
            moved_at: unmoved_head.map(|head| head.seq),
            last_payload_id: reader.last_payload_id()?,
            repeats: Repeats::load(&reader.connection)?,
            reader,
            policy,
        })
    }

    pub(super) fn check_files(&self) -> Result<(), Error> {
        self.files.check()
    }

    /// Leaves a stand-in that has no tables. So if the file cannot be opened again, every commit fails.
    pub(super) fn close(&mut self) -> Result<(), Error> {
        self.reader.connection = Connection::open_in_memory()?;
        self.is_closed = true;
        Ok(())
    }

    pub(super) fn reopen(&mut self) -> Result<(), Error> {
        let opened = Self::open(&self.path, self.policy.clone())?;
        *self = Self { scope: self.scope.clone(), clock: self.clock, ..opened };
        Ok(())
    }

    /// Stores all the submissions or none. Any cursor that has moved is saved with them.
    pub(crate) fn append<'a>(
        &mut self,
        submissions: impl IntoIterator<Item = &'a mut Submission>,
    ) -> Result<(), Error> {
        self.write(|transaction| {
            submissions.into_iter().try_for_each(|submission| transaction.submit(submission))
        })
    }

    pub(crate) fn move_cursor(&mut self, destination: String, head: Head) {
        self.cursors.insert(destination, head);
        self.are_cursors_saved = false;
    }

    pub(super) fn set_policy(&mut self, policy: OutboxPolicy) {
        self.cursors.retain(|destination, _| policy.destinations.contains(destination));
        self.policy = policy;
        self.are_cursors_saved = false;
        self.is_policy_applied = false;
    }

    /// The last position that every destination has. With no destination, nothing is delivered.
    pub(super) fn delivered(&self, positions: &Positions) -> u64 {
        let cursors = self.policy.destinations.iter().map(|id| self.cursors.get(id).copied());
        cursors.map(|cursor| positions.delivered(cursor)).min().unwrap_or(0)
    }

    /// Whether a delivered event's payload is sure to be in a store too.
    pub(super) fn forwards(&self) -> bool {
        self.policy.payloads == PayloadPolicy::Forward
    }

    pub(super) fn write(
        &mut self,
        work: impl FnOnce(&mut WriteTransaction<'_>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.files.check()?;
        self.repeats.undo();
        let sql_transaction = Transaction::begin(&self.reader.connection)?;
        let head = self.head;
        let tick = self.clock.tick();
        let mut transaction = WriteTransaction {
            sql: &self.reader.connection,
            head,
            tick,
            last_payload_id: self.last_payload_id,
            policy: &self.policy,
            repeats: &mut self.repeats,
        };
        if !self.are_cursors_saved {
            transaction.sql.prepare_cached("DELETE FROM cursors")?.execute([])?;
            self.cursors
                .iter()
                .try_for_each(|(destination, head)| transaction.save_cursor(destination, *head))?;
        }
        if !self.is_policy_applied && self.policy.payloads != PayloadPolicy::Forward {
            transaction.cancel_forwarding()?;
        }
        work(&mut transaction)?;
        let WriteTransaction { head, last_payload_id, .. } = transaction;
        sql_transaction.commit()?;
        self.head = head;
        self.last_payload_id = last_payload_id;
        self.are_cursors_saved = true;
        self.is_policy_applied = true;
        self.repeats.confirm();
        Ok(())
    }
}
