//! Streams and their rows.

use jiff::Timestamp;
use labtap_protocols::audit::{Hash, Head, Seq, StreamId};

use crate::Error;
use crate::database::{Row, Sql, params};
use crate::inspect;

const SELECT: &str = "SELECT number, id, owner, seq, hash FROM streams";

pub(crate) struct Stream {
    pub(crate) number: i64,
    pub(crate) owner: String,
    pub(crate) head: Head,
}

/// A line whose place in its chain has been checked.
pub(crate) struct Line<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) head: Head,
    flag: Option<&'static str>,
}

impl<'a> Line<'a> {
    pub(crate) fn new(bytes: &'a [u8], head: Head) -> Self {
        Self { bytes, head, flag: inspect::flag(bytes) }
    }
}

impl Stream {
    pub(crate) fn find(sql: &mut dyn Sql, id: StreamId) -> Result<Option<Self>, Error> {
        sql.one(&format!("{SELECT} WHERE id = ?1"), params![&id.to_string()], Self::read)
    }

    pub(crate) fn owned_by(sql: &mut dyn Sql, owner: &str) -> Result<Option<Self>, Error> {
        sql.one(&format!("{SELECT} WHERE owner = ?1"), params![owner], Self::read)
    }

    /// In the order in which they first arrived.
    pub(crate) fn all(sql: &mut dyn Sql) -> Result<Vec<Self>, Error> {
        sql.all(&format!("{SELECT} ORDER BY number"), &[], Self::read)
    }

    pub(crate) fn create(sql: &mut dyn Sql, id: StreamId, owner: &str) -> Result<Self, Error> {
        let insert = "INSERT INTO streams (id, owner, seq, hash) VALUES (?1, ?2, 0, ?3)";
        sql.execute(insert, params![&id.to_string(), owner, &Hash::ZERO])?;
        Self::find(sql, id)?.ok_or_else(|| Error::Database("a new stream has vanished".into()))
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
    pub(crate) fn append(&mut self, sql: &mut dyn Sql, lines: &[Line<'_>]) -> Result<(), Error> {
        let Some(last) = lines.last() else { return Ok(()) };
        let received = Timestamp::now().as_millisecond();
        for Line { bytes, head, flag } in lines {
            sql.execute(
                "INSERT INTO events (stream, seq, hash, received, flag, line) VALUES (?1, ?2, ?3, ?4, ?5, ?6)",
                params![self.number, head.seq, &head.hash, received, *flag, *bytes],
            )?;
        }
        self.head = last.head;
        let update = "UPDATE streams SET seq = ?2, hash = ?3 WHERE number = ?1";
        sql.execute(update, params![self.number, self.head.seq, &self.head.hash]).map(drop)
    }

    /// Hands over each row in order: its line, the place and hash stored beside it, and its flag.
    pub(crate) fn each(
        &self,
        sql: &mut dyn Sql,
        mut each: impl FnMut(&[u8], Head, Option<&str>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let select = "SELECT line, seq, hash, flag FROM events WHERE stream = ?1 ORDER BY seq";
        sql.each(select, params![self.number], &mut |row| {
            let head = Head { stream: self.head.stream, seq: row.seq(1)?, hash: row.hash(2)? };
            each(row.bytes(0)?, head, row.text(3).ok())
        })
    }

    fn read(row: Row<'_>) -> Result<Self, Error> {
        let head = Head { stream: StreamId(row.parsed(1)?), seq: row.seq(3)?, hash: row.hash(4)? };
        Ok(Self { number: row.integer(0)?, owner: row.text(2)?.into(), head })
    }
}
