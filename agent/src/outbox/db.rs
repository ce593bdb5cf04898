//! Writes to the outbox's database. Each write is one durable transaction.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use labtap_protocols::audit::{Direction, Draft, Event, Head, Host, Payload, Scope, Seq};
use labtap_protocols::instrument::session::{Entry, TextForm};
use rusqlite::{Connection, params};
use uuid::Uuid;

use super::ballast::Ballast;
use super::custody::PayloadCustody;
use super::file::{OpenFiles, Transaction};
use super::payloads::PayloadRow;
use super::positions::Positions;
use super::reader::Reader;
use super::repeats::Repeats;
use super::{Submission, file, salvage};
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
    /// The newest event. While a fork moves its backlog, that is still in the old stream.
    pub(super) head: Head,
    /// While a fork moves its backlog: the `seq` of `head` at the last step.
    pub(super) moved_at: Option<Seq>,
    last_payload_id: u64,
    repeats: Repeats,
}

/// A transaction, with the head of the chain as it is inside that transaction.
pub(super) struct WriteTransaction<'a> {
    pub(super) sql: &'a Connection,
    pub(super) head: Head,
    pub(super) tick: u64,
    pub(super) last_payload_id: u64,
    policy: &'a OutboxPolicy,
    repeats: &'a mut Repeats,
}

impl OutboxDb {
    pub(crate) fn open(path: &Path, policy: OutboxPolicy) -> Result<Self, Error> {
        salvage::finish(path)?;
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
            head: unmoved_head.map_or_else(|| reader.head(), Ok)?,
            moved_at: unmoved_head.map(|head| head.seq),
            last_payload_id: reader.last_payload_id()?,
            repeats: Repeats::load(&reader.connection)?,
            reader,
            policy,
        })
    }

    /// Opens the outbox for an agent, and runs `first_work` on it. This succeeds even if the file
    /// is damaged, or the disk filled while the agent was stopped.
    pub(crate) fn recover(
        path: &Path,
        policy: &OutboxPolicy,
        scope: &Arc<Scope>,
        first_work: impl Fn(&mut Self) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        Ballast::beside(path).release_if_full();
        let open = || {
            let mut db = Self { scope: scope.clone(), ..Self::open(path, policy.clone())? };
            first_work(&mut db).map(|()| db)
        };
        match open() {
            Err(error) if error.is_damage() => {
                salvage::salvage(path, policy, &HashMap::new(), &error.to_string())?;
                open()
            }
            opened => opened,
        }
    }

    /// Replaces the file with what can be saved from it. No reader may have it open.
    pub(super) fn salvage(&mut self, cause: &str) -> Result<(), Error> {
        // This stand-in has no tables. So if the file cannot be opened again, every commit fails.
        self.reader.connection = Connection::open_in_memory()?;
        let saved = salvage::salvage(&self.path, &self.policy, &self.cursors, cause);
        let opened = Self::open(&self.path, self.policy.clone())?;
        *self = Self { scope: self.scope.clone(), clock: self.clock, ..opened };
        saved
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

impl WriteTransaction<'_> {
    pub(super) fn submit(&mut self, submission: &mut Submission) -> Result<(), Error> {
        let Submission { scope, time, entries, custody, notes } = submission;
        let mut last_payload = None;
        for entry in entries {
            match entry {
                Entry::Event(draft) => {
                    let payload = match (&draft.payload, last_payload) {
                        (Some(payload), Some((sha256, id))) if payload.sha256() == sha256 => {
                            Some(id)
                        }
                        (Some(payload), _) => self.keep_payload(
                            payload,
                            PayloadCustody::new(*custody, draft, self.policy.payloads),
                        )?,
                        (None, _) => None,
                    };
                    // Verdicts may come between the events of a batch, which share one payload.
                    last_payload =
                        draft.payload.as_ref().map(Payload::sha256).zip(payload).or(last_payload);
                    let id = draft.id.unwrap_or_else(Uuid::now_v7);
                    let original = self.repeats.mark(&scope.entity_id, draft, id);
                    let scope = draft.scope.as_ref().unwrap_or(scope);
                    let line = Event {
                        id,
                        time: draft.time.unwrap_or(*time),
                        host: &self.policy.host,
                        scope,
                        draft,
                    }
                    .seal(&mut self.head);
                    self.sql
                        .prepare_cached("INSERT INTO events (tick, hash, original, payload, line) VALUES (?1, ?2, ?3, ?4, ?5)")?
                        .execute(params![self.tick, self.head.hash.0, original, payload, line])?;
                }
                Entry::SaveUnfinished { message, text } => {
                    // With `payloads = "none"`, the row records only that a message was unfinished.
                    let text =
                        if self.policy.payloads == PayloadPolicy::None { &[] } else { &text[..] };
                    let link = serde_json::json!(scope).to_string();
                    self.sql
                        .prepare_cached("INSERT INTO held (session, outbound, number, is_raw, scope, text) VALUES (?1, ?2, ?3, ?4, ?5, ?6)")?
                        .execute(params![scope.session_id, message.direction == Direction::Outbound, message.number, message.form == TextForm::Raw, link, text])?;
                }
                Entry::DropUnfinished { message } => {
                    self.sql
                        .prepare_cached(
                            "DELETE FROM held WHERE session = ?1 AND outbound = ?2 AND number = ?3 AND is_raw = ?4",
                        )?
                        .execute(params![
                            scope.session_id,
                            message.direction == Direction::Outbound,
                            message.number, message.form == TextForm::Raw])?;
                }
            }
        }
        notes.iter().try_for_each(|(key, value)| self.note(key, value.as_deref()))
    }

    /// Makes the line that opens a new stream.
    pub(super) fn first_line(&self, mut start: Head, scope: &Scope, draft: &Draft) -> Vec<u8> {
        Event {
            id: Uuid::now_v7(),
            time: jiff::Timestamp::now(),
            host: &self.policy.host,
            scope,
            draft,
        }
        .seal(&mut start)
    }

    pub(super) fn note(&self, key: &str, value: Option<&str>) -> Result<(), Error> {
        match value {
            Some(value) => self
                .sql
                .prepare_cached("INSERT OR REPLACE INTO notes VALUES (?1, ?2)")?
                .execute([key, value])?,
            None => self.sql.prepare_cached("DELETE FROM notes WHERE key = ?1")?.execute([key])?,
        };
        Ok(())
    }

    pub(super) fn save_cursor(&self, destination: &str, head: Head) -> Result<(), Error> {
        let mut save =
            self.sql.prepare_cached("INSERT OR REPLACE INTO cursors VALUES (?1, ?2, ?3, ?4)")?;
        save.execute(params![destination, head.stream.to_string(), head.seq.0, head.hash.0])?;
        Ok(())
    }

    /// Marks the payloads that were waiting to be forwarded as only copies that stay here.
    fn cancel_forwarding(&self) -> Result<(), Error> {
        let change = [PayloadCustody::OnlyCopy as u8, PayloadCustody::OnlyCopyUntilForwarded as u8];
        self.sql.execute(
            "UPDATE payloads SET only_copy = ?1
             WHERE id IN (SELECT id FROM payloads_in_order WHERE only_copy = ?2)",
            change,
        )?;
        self.sql
            .execute("UPDATE listed_payloads SET only_copy = ?1 WHERE only_copy = ?2", change)?;
        Ok(())
    }

    fn keep_payload(
        &mut self,
        payload: &Payload,
        custody: PayloadCustody,
    ) -> Result<Option<u64>, Error> {
        if self.policy.payloads == PayloadPolicy::None {
            return Ok(None);
        }
        self.last_payload_id += 1;
        let row = PayloadRow {
            id: self.last_payload_id,
            tick: self.tick,
            only_copy: custody as u8,
            sha256: payload.sha256(),
            bytes: payload.bytes(),
        };
        row.insert(self.sql).map(|()| Some(row.id))
    }
}
