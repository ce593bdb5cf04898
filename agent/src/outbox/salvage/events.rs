//! Copies the readable events of a damaged outbox.
//!
//! Events before the first lost, undelivered event stay as they are. Later events cannot be chained
//! to a lost one, so they move to a new stream. So do those that a fork had yet to move.

use labtap_protocols::audit::{ChainLink, Head, Seq, StreamId};
use rusqlite::{Connection, params};
use uuid::Uuid;

use super::rows::for_each_readable_row;
use crate::Error;
use crate::outbox::Reader;
use crate::outbox::backlog_move::{BacklogMove, EventRow};
use crate::outbox::prune::PRUNED_THROUGH;

#[derive(Default)]
pub(super) struct EventCounts {
    pub(super) saved: u64,
    pub(super) moved: u64,
    pub(super) lost: u64,
    /// True if more events may have followed the last one that could be read.
    pub(super) is_end_unknown: bool,
    /// The last event that stays in its original stream.
    pub(super) kept: Option<Head>,
}

struct EventCopier<'a> {
    new: &'a Connection,
    /// The last position that every destination has.
    delivered: Option<u64>,
    counts: EventCounts,
    /// The last position that was read from the old file.
    read: u64,
    /// The last position that was written to the new file.
    written: u64,
    /// The head of the new stream, once events are moving into it.
    moved: Option<Head>,
    /// A fork's unfinished move, until the copy reaches it.
    moving: Option<BacklogMove>,
}

pub(super) fn copy_events(
    old: &Reader,
    new: &Connection,
    delivered: Option<u64>,
) -> Result<EventCounts, Error> {
    let pruned = old.note(PRUNED_THROUGH).ok().flatten().and_then(|note| note.parse().ok());
    let mut copier = EventCopier {
        new,
        delivered,
        counts: EventCounts::default(),
        read: pruned.unwrap_or(0),
        written: pruned.unwrap_or(0),
        moved: None,
        moving: BacklogMove::read(&old.connection).ok().flatten(),
    };
    let mut last_seen = 0;
    let columns = format!("position, {}", EventRow::COLUMNS);
    let is_end_readable = for_each_readable_row(old, "events", &columns, |row| {
        last_seen = row.get(0)?;
        EventRow::read(row).map_or(Ok(()), |event| copier.copy(last_seen, &event))
    })?;
    copier.counts.lost += last_seen.saturating_sub(copier.read);
    copier.counts.is_end_unknown = !is_end_readable;
    copier.finish()
}

impl EventCopier<'_> {
    fn copy(&mut self, position: u64, event: &EventRow) -> Result<(), Error> {
        let link = ChainLink::parse(event.line.as_bytes()).ok().filter(|_| event.is_intact());
        let Some(link) = link.filter(|link| position > self.read && link.seq <= Seq(position))
        else {
            return Ok(());
        };
        let missing = position - self.read - 1;
        self.read = position;
        self.counts.lost += missing;
        if missing > 0 && self.moved.is_none() && Some(position - 1) <= self.delivered {
            self.prune_through(position - 1)?;
        } else if missing > 0 {
            self.open_new_stream()?;
        }
        if let Some(unfinished) = self.moving.take_if(|moving| position >= moving.next) {
            self.write_moved(&unfinished.carried)?;
        }
        let follows = |kept: Head| link.follows(&kept).is_ok() || link.seq == Seq::FIRST;
        if self.moved.is_none() && !self.counts.kept.is_none_or(follows) {
            // A fork was moving its backlog here, and the event that it carried is unreadable.
            self.counts.lost += 1;
            self.open_new_stream()?;
        }
        if self.moved.is_some() {
            return self.write_moved(event);
        }
        if self.counts.kept.is_none_or(|kept| kept.stream != link.stream) {
            self.add_stream(link.stream, position + 1 - link.seq.0)?;
        }
        self.counts.kept = Some(Head { stream: link.stream, seq: link.seq, hash: event.hash });
        self.write(event)
    }

    fn finish(mut self) -> Result<EventCounts, Error> {
        if let Some(unfinished) = self.moving.take() {
            self.write_moved(&unfinished.carried)?;
        }
        if self.counts.saved == 0 {
            self.new.execute("DELETE FROM notes WHERE key = ?1", [PRUNED_THROUGH])?;
            self.written = 0;
        }
        // A destination may have events that are lost here, so the old stream cannot continue.
        self.open_new_stream()?;
        Ok(self.counts)
    }

    /// Treats events as pruned. Every destination already has them.
    fn prune_through(&mut self, position: u64) -> Result<(), Error> {
        self.new.execute_batch("DELETE FROM events; DELETE FROM streams")?;
        self.written = position;
        self.counts.saved = 0;
        self.counts.kept = None;
        let note = [PRUNED_THROUGH, &position.to_string()];
        self.new.execute("INSERT OR REPLACE INTO notes VALUES (?1, ?2)", note)?;
        Ok(())
    }

    /// Opens the new stream, unless it is open. Returns its head.
    fn open_new_stream(&mut self) -> Result<&mut Head, Error> {
        let start = Head::empty(StreamId(Uuid::new_v4()));
        if self.moved.is_none() {
            self.add_stream(start.stream, self.written + 1)?;
        }
        Ok(self.moved.get_or_insert(start))
    }

    fn add_stream(&self, stream: StreamId, first: u64) -> Result<(), Error> {
        let row = params![stream.to_string(), first];
        self.new.execute("INSERT INTO streams (id, first) VALUES (?1, ?2)", row)?;
        Ok(())
    }

    fn write_moved(&mut self, event: &EventRow) -> Result<(), Error> {
        let Some(moved) = event.rechained(self.open_new_stream()?) else {
            self.counts.lost += 1;
            return Ok(());
        };
        self.counts.moved += 1;
        self.write(&moved)
    }

    fn write(&mut self, event: &EventRow) -> Result<(), Error> {
        self.written += 1;
        self.counts.saved += 1;
        event.write(self.new, self.written)
    }
}
