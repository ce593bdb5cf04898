//! Continues in a new stream when a destination cannot take the old one.

use labtap_protocols::audit::{Draft, EventCode, Hash, Head, StreamId, rechain};
use rusqlite::params;
use uuid::Uuid;

use super::OutboxDb;
use super::positions::{Positions, line_at, tick_at};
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
    /// Opens a new stream, and moves into it every event after the destination's cursor.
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
        self.write(|transaction| {
            let sql = transaction.sql;
            let first = kept + 1;
            sql.execute("UPDATE streams SET first = min(first, ?1)", [first])?;
            sql.execute(
                "INSERT INTO streams (id, first) VALUES (?1, ?2)",
                params![start.stream.to_string(), first],
            )?;
            let tick = tick_at(sql, first)?.unwrap_or(transaction.tick);
            // Start from the last event, because each one moves to the position of the next.
            let mut shift =
                sql.prepare("UPDATE events SET position = position + 1 WHERE position = ?1")?;
            (first..=positions.newest)
                .rev()
                .try_for_each(|position| shift.execute([position]).map(drop))?;

            transaction.head = start;
            let line = transaction.seal(&scope, &draft);
            let insert = "INSERT INTO events (position, tick, hash, line) VALUES (?1, ?2, ?3, ?4)";
            sql.execute(insert, params![first, tick, transaction.head.hash.0, line])?;
            let mut update =
                sql.prepare("UPDATE events SET hash = ?2, line = ?3 WHERE position = ?1")?;
            let mut stored = sql.prepare("SELECT hash FROM events WHERE position = ?1")?;
            for position in first + 1..=positions.newest + 1 {
                let line = line_at(sql, position)?;
                let is_intact =
                    stored.query_row([position], |row| row.get(0)) == Ok(Hash::of(&line).0);
                let line = rechain(&line, &mut transaction.head).filter(|_| is_intact);
                let line = line.ok_or_else(|| {
                    Error::Damaged(format!("the line at position {position} is altered"))
                })?;
                update.execute(params![position, transaction.head.hash.0, line])?;
            }
            transaction.save_cursor(&fork.destination, start)
        })?;
        self.cursors.insert(fork.destination.clone(), start);
        tracing::warn!(
            "destination \"{}\" cannot take stream {}; continuing as {}",
            fork.destination,
            fork.theirs.stream,
            start.stream
        );
        Ok(())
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
