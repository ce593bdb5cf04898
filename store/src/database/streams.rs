//! The `streams` and `events` tables.

use labtap_protocols::audit::{Hash, Head, Placeholder, Seq, StreamId};

use super::search_terms::{DERIVED_COLUMNS, SearchData};
use super::{Row, Sql, Value, params};
use crate::database::time::now;
use crate::error::Error;

const SELECT: &str = "SELECT number, id, owner, seq, hash FROM streams";

/// A page ends once it has this many bytes.
pub(crate) const PAGE_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub(crate) struct Stream {
    pub(crate) number: i64,
    pub(crate) owner: String,
    pub(crate) head: Head,
}

/// A line whose place in its chain has been checked.
pub(crate) struct CheckedLine<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) head: Head,
    search_data: SearchData<'a>,
}

/// A row of `events`: a stored event, or what remains of a purged one.
pub(crate) struct EventRow {
    pub(crate) head: Head,
    pub(crate) received: i64,
    /// The event's line. If it was purged, `Err` with the id of the purge.
    pub(crate) line: Result<Vec<u8>, uuid::Uuid>,
}

impl<'a> CheckedLine<'a> {
    pub(crate) fn new(bytes: &'a [u8], head: Head) -> Self {
        Self { bytes, head, search_data: SearchData::of(bytes) }
    }
}

impl EventRow {
    /// The columns that [`EventRow::read`] expects.
    pub(crate) const COLUMNS: &str = "e.seq, e.hash, e.received, e.line, e.purged_by";

    pub(crate) fn read(stream: StreamId, row: Row<'_>) -> Result<Self, Error> {
        let head = Head { stream, seq: row.seq(0)?, hash: row.hash(1)? };
        let line = row.bytes(3).map(Vec::from).map_err(|_| row.parsed(4).unwrap_or_default());
        Ok(Self { head, received: row.integer(2)?, line })
    }

    /// The placeholder, if the event was purged. `after` is the hash of the previous event.
    pub(crate) fn placeholder(&self, after: Hash) -> Option<Placeholder> {
        let Head { stream, seq, hash } = self.head;
        self.line.as_ref().err().map(|purge| Placeholder {
            stream,
            seq,
            after,
            hash,
            purged_by: *purge,
        })
    }
}

impl Stream {
    pub(crate) fn find(sql: &mut dyn Sql, id: StreamId) -> Result<Option<Self>, Error> {
        sql.one(&format!("{SELECT} WHERE id = ?1"), params![&id.to_string()], Self::read)
    }

    /// The owner's newest stream.
    pub(crate) fn owned_by(sql: &mut dyn Sql, owner: &str) -> Result<Option<Self>, Error> {
        sql.one(
            &format!("{SELECT} WHERE owner = ?1 ORDER BY number DESC LIMIT 1"),
            params![owner],
            Self::read,
        )
    }

    /// All streams, in the order in which they first arrived.
    pub(crate) fn all(sql: &mut dyn Sql) -> Result<Vec<Self>, Error> {
        sql.all(&format!("{SELECT} ORDER BY number"), &[], Self::read)
    }

    pub(crate) fn create(sql: &mut dyn Sql, id: StreamId, owner: &str) -> Result<Self, Error> {
        let number = sql.next_number("streams")?;
        let insert = "INSERT INTO streams VALUES (?1, ?2, ?3, 0, ?4)";
        sql.execute(insert, params![number, &id.to_string(), owner, &Hash::ZERO])?;
        Ok(Self { number, owner: owner.into(), head: Head::empty(id) })
    }

    /// The hashes of the events from `first` to `last`.
    pub(crate) fn hashes(
        &self,
        sql: &mut dyn Sql,
        first: Seq,
        last: Seq,
    ) -> Result<Vec<Hash>, Error> {
        let select =
            "SELECT hash FROM events WHERE stream = ?1 AND seq BETWEEN ?2 AND ?3 ORDER BY seq";
        sql.all(select, params![self.number, first, last], |row| row.hash(0))
    }

    /// Adds lines that follow the head.
    pub(crate) fn append(
        &mut self,
        sql: &mut dyn Sql,
        lines: &[CheckedLine<'_>],
    ) -> Result<(), Error> {
        let Some(last) = lines.last() else { return Ok(()) };
        let received = now();
        let stream = Value::from(self.number);
        let mut events = Vec::with_capacity(24 * lines.len());
        let mut terms = Vec::new();
        for CheckedLine { bytes, head, search_data } in lines {
            let seq = Value::from(head.seq);
            let time = search_data.time(received).into();
            events.extend([stream, seq, (&head.hash).into(), received.into(), (*bytes).into()]);
            events.extend(search_data.values(received));
            terms.extend(search_data.terms.iter().flat_map(|(kind, value)| {
                [(*kind as i64).into(), (&**value).into(), time, stream, seq]
            }));
        }
        sql.insert_all(
            "events",
            &format!("stream, seq, hash, received, line, {DERIVED_COLUMNS}"),
            &events,
        )?;
        sql.insert_all("marks", "kind, value, time, stream, seq", &terms)?;
        self.head = last.head;
        let update = "UPDATE streams SET seq = ?2, hash = ?3 WHERE number = ?1";
        sql.execute(update, params![self.number, self.head.seq, &self.head.hash]).map(drop)
    }

    /// The next events after `after`, up to the head, in order. The page is empty only at the end
    /// of the stream.
    pub(crate) fn page(
        &self,
        sql: &mut dyn Sql,
        after: Seq,
        limit: usize,
    ) -> Result<Vec<EventRow>, Error> {
        let select = format!(
            "SELECT {} FROM events e WHERE stream = ?1 AND seq > ?2 AND seq <= ?3 ORDER BY seq LIMIT ?4",
            EventRow::COLUMNS
        );
        let mut page = Vec::new();
        let mut bytes = 0;
        sql.each(&select, params![self.number, after, self.head.seq, limit as i64], &mut |row| {
            if bytes < PAGE_BYTES {
                bytes += row.bytes(3).map_or(0, <[u8]>::len);
                page.push(EventRow::read(self.head.stream, row)?);
            }
            Ok(())
        })?;
        Ok(page)
    }

    fn read(row: Row<'_>) -> Result<Self, Error> {
        let head = Head { stream: StreamId(row.parsed(1)?), seq: row.seq(3)?, hash: row.hash(4)? };
        Ok(Self { number: row.integer(0)?, owner: row.text(2)?.into(), head })
    }
}
