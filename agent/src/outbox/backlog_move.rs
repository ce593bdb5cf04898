//! Moves a fork's backlog into its new stream, a bounded step at a time.
//!
//! The new stream starts with the fork's own event, so every moved event goes one position up. Each
//! step carries one event: it writes that event over the next row, and carries that row on. New
//! events still go to the end of the old chain, and are moved in their turn. Between steps, the
//! state is in a note, so a move goes on after a crash.

use labtap_protocols::audit::{Hash, Head, rechain};
use rusqlite::{Connection, OptionalExtension, Row, params};
use serde::{Deserialize, Serialize};

use crate::Error;

pub(super) const NOTE: &str = "outbox.backlog_move";

#[derive(Serialize, Deserialize)]
pub(super) struct BacklogMove {
    /// The rows from this position on are still in the old chain.
    pub(super) next: u64,
    /// The new stream's head, which is the row before `next`.
    pub(super) head: Head,
    /// The event that belongs at `next`. It is in no row.
    pub(super) carried: EventRow,
}

/// A row of the table `events`, without its position.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct EventRow {
    pub(super) tick: u64,
    pub(super) hash: Hash,
    pub(super) original: Option<Vec<u8>>,
    pub(super) payload: Option<u64>,
    pub(super) line: String,
}

impl BacklogMove {
    /// The move that is under way, if there is one.
    pub(super) fn read(sql: &Connection) -> Result<Option<Self>, Error> {
        let mut select = sql.prepare_cached("SELECT value FROM notes WHERE key = ?1")?;
        let note: Option<String> = select.query_row([NOTE], |row| row.get(0)).optional()?;
        let altered = |_| Error::Damaged("the record of an unfinished fork is altered".into());
        note.map(|note| serde_json::from_str(&note).map_err(altered)).transpose()
    }

    /// Moves at most `count` events. Returns true if the move has ended.
    pub(super) fn advance(&mut self, sql: &Connection, count: u64) -> Result<bool, Error> {
        let select = format!("SELECT {} FROM events WHERE position = ?1", EventRow::COLUMNS);
        let mut select = sql.prepare_cached(&select)?;
        for _ in 0..count {
            let displaced = select.query_row([self.next], EventRow::read).optional()?;
            let altered =
                || Error::Damaged(format!("the line before position {} is altered", self.next));
            self.carried.rechained(&mut self.head).ok_or_else(altered)?.write(sql, self.next)?;
            self.next += 1;
            match displaced {
                Some(displaced) => self.carried = displaced,
                None => return self.check_end(sql).map(|()| true),
            }
        }
        Ok(false)
    }

    fn check_end(&self, sql: &Connection) -> Result<(), Error> {
        if sql.prepare("SELECT 1 FROM events WHERE position >= ?1")?.exists([self.next])? {
            return Err(Error::Damaged(format!(
                "the event at position {} is missing",
                self.next - 1
            )));
        }
        Ok(())
    }
}

impl EventRow {
    pub(super) const COLUMNS: &str = "tick, hash, original, payload, line";

    /// Reads the columns by name.
    pub(super) fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            tick: row.get("tick").unwrap_or(0),
            hash: Hash(row.get("hash")?),
            original: row.get("original").ok(),
            payload: row.get("payload").ok(),
            line: String::from_utf8_lossy(row.get_ref("line")?.as_bytes()?).into(),
        })
    }

    pub(super) fn is_intact(&self) -> bool {
        Hash::of(self.line.as_bytes()) == self.hash
    }

    /// The same event, chained after `head`. Returns `None` if the line is altered.
    pub(super) fn rechained(&self, head: &mut Head) -> Option<Self> {
        let line = self.is_intact().then(|| rechain(self.line.as_bytes(), head))??;
        let line = String::from_utf8(line).ok()?;
        Some(Self { line, hash: head.hash, original: self.original.clone(), ..*self })
    }

    pub(super) fn write(&self, sql: &Connection, position: u64) -> Result<(), Error> {
        let Self { tick, hash, original, payload, line } = self;
        sql.prepare_cached("INSERT OR REPLACE INTO events VALUES (?1, ?2, ?3, ?4, ?5, ?6)")?
            .execute(params![position, tick, hash.0, original, payload, line.as_bytes()])?;
        Ok(())
    }
}
