//! Which positions the outbox holds, and which stream each belongs to.

use labtap_protocols::audit::{Hash, Head, Seq, StreamId};
use rusqlite::{Connection, OptionalExtension, Row};

use super::backlog_move::BacklogMove;
use crate::Error;

/// A stream and its range of positions. For an empty stream, `last` is `first - 1`.
#[derive(Clone, Copy, Debug)]
pub(super) struct StreamRange {
    pub(super) stream: StreamId,
    pub(super) first: u64,
    pub(super) last: u64,
}

impl StreamRange {
    pub(super) fn head(&self, position: u64, hash: Hash) -> Head {
        Head { stream: self.stream, seq: Seq(position + 1 - self.first), hash }
    }

    pub(super) fn position(&self, seq: Seq) -> u64 {
        (self.first - 1).saturating_add(seq.0)
    }
}

/// A snapshot of the outbox's streams and positions.
pub(super) struct Positions {
    pub(super) streams: Vec<StreamRange>,
    /// The first and last positions that are kept. They are 1 and 0 in a new outbox.
    pub(super) oldest: u64,
    pub(super) newest: u64,
    /// A fork's unfinished move. `newest` is then the last position that it has moved.
    pub(super) moving: Option<BacklogMove>,
    /// How many events it has not moved yet.
    pub(super) unmoved: u64,
}

impl Positions {
    pub(super) fn read(connection: &Connection) -> Result<Self, Error> {
        let bounds = "SELECT coalesce((SELECT min(position) FROM events), 1), coalesce((SELECT max(position) FROM events), 0)";
        let (oldest, last_row): (u64, u64) = connection
            .prepare_cached(bounds)?
            .query_row([], |row| Ok((row.get(0)?, row.get(1)?)))?;
        let moving = BacklogMove::read(connection)?;
        let newest =
            moving.as_ref().map_or(last_row, |moving| moving.next.saturating_sub(1).min(last_row));
        let unmoved = last_row - newest + u64::from(moving.is_some());
        let mut select = connection.prepare_cached( "SELECT id, max(first, 1), max(coalesce(lead(first) OVER (ORDER BY number) - 1, ?1), 0) FROM streams ORDER BY number",
        )?;
        let range = |row: &Row<'_>| {
            Ok(StreamRange { stream: stream_id(row, 0)?, first: row.get(1)?, last: row.get(2)? })
        };
        let streams = select.query_and_then([newest], range)?.collect::<Result<_, Error>>()?;
        Ok(Self { streams, oldest, newest, moving, unmoved })
    }

    pub(super) fn range(&self, stream: StreamId) -> Option<&StreamRange> {
        self.streams.iter().find(|range| range.stream == stream)
    }

    pub(super) fn current(&self) -> Result<&StreamRange, Error> {
        self.streams.last().ok_or_else(|| Error::Damaged("it names no stream".into()))
    }

    /// The last position that a destination with this cursor has received. If a fork has moved the
    /// cursor's event, the cursor counts as being at the end of its stream.
    pub(super) fn delivered(&self, cursor: Option<Head>) -> u64 {
        let position = |head: Head| {
            self.range(head.stream).map(|range| range.position(head.seq).min(range.last))
        };
        cursor.and_then(position).unwrap_or(0).max(self.oldest - 1)
    }
}

pub(super) fn bytes<'a>(row: &'a Row<'_>, column: usize) -> rusqlite::Result<&'a [u8]> {
    Ok(row.get_ref(column)?.as_bytes()?)
}

pub(super) fn line_at(connection: &Connection, position: u64) -> Result<Vec<u8>, Error> {
    let mut select = connection.prepare_cached("SELECT line FROM events WHERE position = ?1")?;
    let line = select.query_row([position], |row| Ok(bytes(row, 0)?.to_vec())).optional()?;
    line.ok_or_else(|| Error::Damaged(format!("the event at position {position} is missing")))
}

pub(super) fn tick_at(connection: &Connection, position: u64) -> Result<Option<u64>, Error> {
    let mut select = connection.prepare_cached("SELECT tick FROM events WHERE position = ?1")?;
    Ok(select.query_row([position], |row| row.get(0)).optional()?)
}

pub(super) fn stream_id(row: &Row<'_>, column: usize) -> Result<StreamId, Error> {
    let id = uuid::Uuid::try_parse_ascii(bytes(row, column)?);
    id.map(StreamId).map_err(|_| Error::Damaged("a stream's id is not a UUID".into()))
}
