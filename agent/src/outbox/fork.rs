//! Continues in a new stream when a destination cannot take the old one.

use labtap_protocols::audit::{Draft, EventCode, Hash, Head, StreamId};
use rusqlite::params;
use uuid::Uuid;

use super::OutboxDb;
use super::backlog_move::{self, BacklogMove, EventRow};
use super::positions::{Positions, tick_at};
use super::transaction::WriteTransaction;
use crate::Error;

#[derive(Debug)]
pub(crate) struct Fork {
    pub(crate) destination: String,
    pub(crate) cause: ForkCause,
    /// The destination's head.
    pub(crate) theirs: Head,
    /// The current stream when the destination asked for the fork. If another destination has
    /// forked since, this fork is dropped, because it may no longer be needed.
    pub(crate) current: StreamId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ForkCause {
    /// The destination has different events under our sequence numbers.
    Disagreement,
    /// The destination lacks events that we no longer have.
    Loss,
}

impl OutboxDb {
    /// Opens a new stream, and starts to move into it every event after the destination's cursor. No
    /// other move may be under way.
    ///
    /// The old stream then ends at that cursor, for every destination. A destination that was
    /// further ahead gets the moved events again, with their old ids.
    pub(crate) fn fork(&mut self, fork: &Fork) -> Result<(), Error> {
        let positions = Positions::read(&self.reader.connection)?;
        if positions.current()?.stream != fork.current {
            return Ok(());
        }
        let kept = match (self.cursors.get(&fork.destination), fork.cause) {
            (Some(cursor), ForkCause::Disagreement) => positions.delivered(Some(*cursor)),
            (Some(_), ForkCause::Loss) | (None, ForkCause::Disagreement) => positions.oldest - 1,
            // This destination was just added. Fork at the furthest cursor, so that the others get
            // nothing twice.
            (None, ForkCause::Loss) => self
                .cursors
                .values()
                .map(|cursor| positions.delivered(Some(*cursor)))
                .max()
                .unwrap_or(positions.oldest - 1),
        };
        let draft = describe(fork, &positions, kept);
        let start = Head::empty(StreamId(Uuid::new_v4()));
        let scope = self.scope.clone();
        let step = self.policy.move_step;
        let mut is_moved = false;
        self.write(|transaction| {
            let sql = transaction.sql;
            let first = kept + 1;
            sql.execute("UPDATE streams SET first = min(first, ?1)", [first])?;
            sql.execute(
                "INSERT INTO streams (id, first) VALUES (?1, ?2)",
                params![start.stream.to_string(), first],
            )?;
            transaction.save_cursor(&fork.destination, start)?;
            let line = transaction.first_line(start, &scope, &draft);
            let carried = EventRow {
                tick: tick_at(sql, first)?.unwrap_or(transaction.tick),
                hash: Hash::of(&line),
                original: None,
                payload: None,
                line: String::from_utf8_lossy(&line).into(),
            };
            is_moved =
                transaction.advance(BacklogMove { next: first, head: start, carried }, step)?;
            Ok(())
        })?;
        self.moved_at = (!is_moved).then_some(self.head.seq);
        self.cursors.insert(fork.destination.clone(), start);
        tracing::warn!(
            "destination \"{}\" cannot take stream {}; continuing as {}",
            fork.destination,
            fork.theirs.stream,
            start.stream
        );
        Ok(())
    }

    pub(super) fn is_moving_backlog(&self) -> bool {
        self.moved_at.is_some()
    }

    /// Runs the next step of a fork. Each step also makes up for the events that were added since
    /// the last, so the move ends however busy the links are.
    pub(super) fn move_backlog(&mut self) -> Result<(), Error> {
        let Some(moved_at) = self.moved_at else { return Ok(()) };
        let step = self.policy.move_step + self.head.seq.0.saturating_sub(moved_at.0);
        let mut is_moved = false;
        self.write(|transaction| {
            let missing = || Error::Damaged("the record of an unfinished fork is missing".into());
            is_moved = transaction
                .advance(BacklogMove::read(transaction.sql)?.ok_or_else(missing)?, step)?;
            Ok(())
        })?;
        self.moved_at = (!is_moved).then_some(self.head.seq);
        Ok(())
    }
}

impl WriteTransaction<'_> {
    /// Returns true if the move has ended. New events then go into the new stream.
    fn advance(&mut self, mut backlog_move: BacklogMove, count: u64) -> Result<bool, Error> {
        let has_ended = backlog_move.advance(self.sql, count)?;
        if has_ended {
            self.head = backlog_move.head;
        }
        let state = (!has_ended).then(|| serde_json::json!(backlog_move).to_string());
        self.note(backlog_move::NOTE, state.as_deref()).map(|()| has_ended)
    }
}

fn describe(fork: &Fork, positions: &Positions, kept: u64) -> Draft {
    let theirs = fork.theirs;
    let kept_seq = positions
        .range(theirs.stream)
        .map(|range| (kept.min(range.last) + 1).saturating_sub(range.first));
    let draft = Draft::new(EventCode::AGENT_STREAM_FORKED)
        .with("destination", &*fork.destination)
        .with("previous_stream", theirs.stream.to_string())
        .with("previous_seq", kept_seq)
        .with("store_seq", theirs.seq.0)
        .with("store_hash", theirs.hash.to_string())
        .with("moved_events", positions.newest - kept);
    match fork.cause {
        ForkCause::Disagreement => draft
            .with("cause", "fork")
            .because("the store holds other events under this stream: this PC was cloned, or its disk restored"),
        ForkCause::Loss => draft
            .with("cause", "gap")
            .with("lost_events", kept_seq.map(|seq| seq.saturating_sub(theirs.seq.0)))
            .because("the store lacks events that this agent has delivered before and cannot send again"),
    }
}
