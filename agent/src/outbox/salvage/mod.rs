//! Replaces a damaged or deleted outbox with a new one that has whatever could still be read.
//!
//! The new file goes on in a new stream, with an event that describes the loss. The damaged files
//! are kept.

mod events;
mod rows;

use std::collections::HashMap;
use std::fs;
use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;

use events::{EventCounts, copy_events};
use labtap_common::files::{private, sync_parent};
use labtap_protocols::audit::{Draft, EventCode, Hash, Head, Scope};
use rows::{for_each_readable_row, insert};
use rusqlite::{Connection, OpenFlags, params};

use super::ballast::Ballast;
use super::file::{PARTS, with_suffix};
use super::payloads::{self, PayloadRow};
use super::positions::bytes;
use super::reader::Reader;
use super::{OutboxDb, OutboxPolicy, Submission, backlog_move, file};
use crate::Error;

/// What a salvage reads.
#[derive(Clone, Copy)]
enum Remains<'a> {
    /// The damaged file. No connection to it may be open.
    Damaged,
    /// A deleted file, which can be read for as long as a connection to it is open.
    Deleted(Option<&'a Reader>),
}

impl OutboxDb {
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
            let mut db = Self::open(path, policy.clone())?;
            db.scope = scope.clone();
            first_work(&mut db).map(|()| db)
        };
        match open() {
            Err(error) if error.is_damage() => {
                salvage(path, Remains::Damaged, policy, &HashMap::new(), &error.to_string())?;
                open()
            }
            opened => opened,
        }
    }

    /// Replaces a damaged file with what can be saved from it. No reader may have it open.
    pub(super) fn replace_damaged(&mut self, cause: &str) -> Result<(), Error> {
        self.close()?;
        let saved = self.salvage(Remains::Damaged, cause);
        self.reopen().and(saved)
    }

    /// Replaces a deleted file with a copy of it. No reader may have it open.
    pub(super) fn replace_deleted(&mut self, cause: &str) -> Result<(), Error> {
        if !self.is_closed {
            let copied = self.salvage(Remains::Deleted(Some(&self.reader)), cause);
            // The deleted file keeps its room until it is closed, so the copy may never fit.
            let is_full = copied.as_ref().is_err_and(Error::is_full_disk);
            if !is_full {
                copied?;
            }
            self.close()?;
            if is_full {
                self.salvage(Remains::Deleted(None), cause)?;
            }
        }
        self.reopen()
    }

    fn salvage(&self, remains: Remains<'_>, cause: &str) -> Result<(), Error> {
        salvage(&self.path, remains, &self.policy, &self.cursors, cause)
    }
}

/// Writes the new outbox beside the old one. Opening the outbox then puts it in place. `cursors` are
/// those in memory, which are newer than the saved ones.
fn salvage(
    path: &Path,
    remains: Remains<'_>,
    policy: &OutboxPolicy,
    cursors: &HashMap<String, Head>,
    cause: &str,
) -> Result<(), Error> {
    let new_file = with_suffix(path, ".new");
    let patched = with_suffix(path, ".patched");
    [&new_file, &patched].into_iter().for_each(|leftover| remove(leftover));
    let mut new = file::open_for_writing(&new_file)?;
    new.execute_batch("PRAGMA journal_mode = DELETE")?;
    let damaged = match remains {
        Remains::Damaged => open_damaged(path)
            .or_else(|_| {
                patch(path, &new_file, &patched).map_err(Error::file("copy", path))?;
                open_damaged(&patched)
            })
            .map(Some)
            .or_else(|error| if error.is_damage() { Ok(None) } else { Err(error) })?,
        Remains::Deleted(_) => None,
    };
    let (old, kind, outcome) = match remains {
        Remains::Damaged => {
            (damaged.as_ref(), "damage", "the file is set aside, and what could be read is saved")
        }
        Remains::Deleted(open) => {
            (open, "deleted", "what could still be read is saved in a new one")
        }
    };
    let transaction = new.transaction()?;
    let (counts, lost_payloads) = match old {
        Some(old) => copy(old, &transaction, policy, cursors)?,
        None => (EventCounts { is_end_unknown: true, ..EventCounts::default() }, 0),
    };
    transaction.commit()?;
    drop((new, damaged));
    remove(&patched);

    let mut db = OutboxDb::open(&new_file, policy.clone())?;
    let report = Draft::new(EventCode::AUDIT_WRITE_FAILED)
        .because(format!("{cause}; {outcome}"))
        .with("cause", kind)
        .with("events", counts.lost)
        .with("end_unknown", counts.is_end_unknown)
        .with("payloads", lost_payloads)
        .with("saved_events", counts.saved)
        .with("moved_events", counts.moved)
        .with("previous_stream", counts.kept.map(|head| head.stream.to_string()))
        .with("previous_seq", counts.kept.map(|head| head.seq.0));
    db.append([&mut Submission::event(&db.scope.clone(), report)])?;
    // Merge the journal into the database, so that one file has everything.
    db.reader.connection.execute_batch("PRAGMA journal_mode = DELETE")?;
    drop(db);
    let saved = with_suffix(path, ".saved");
    fs::rename(&new_file, &saved)
        .and_then(|()| sync_parent(path))
        .map_err(Error::file("write", &saved))?;
    tracing::error!("{cause}; {} events are saved, and {} are lost", counts.saved, counts.lost);
    Ok(())
}

fn open_damaged(path: &Path) -> Result<Reader, Error> {
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    // With this, SQLite reads a file that is shorter than its header says.
    connection.execute_batch("PRAGMA writable_schema = ON; PRAGMA query_only = ON")?;
    let tables = "SELECT count(*) FROM sqlite_schema WHERE type = 'table' AND rootpage > 0";
    match connection.query_row(tables, [], |row| row.get::<_, u32>(0))? {
        0 => Err(Error::Damaged("it lists no tables".into())),
        _ => Ok(Reader { connection }),
    }
}

/// Copies a file whose first page is unreadable, and takes that page from an empty outbox. This
/// works because tables start on the same pages in every outbox.
fn patch(damaged: &Path, empty: &Path, copy: &Path) -> std::io::Result<()> {
    const PAGE_COUNT: std::ops::Range<usize> = 28..32;
    let mut first = vec![0; file::PAGE_BYTES];
    fs::File::open(empty)?.read_exact(&mut first)?;
    first[PAGE_COUNT].fill(0);
    fs::copy(damaged, copy)?;
    let _ = fs::copy(with_suffix(damaged, "-wal"), with_suffix(copy, "-wal"));
    private().write(true).open(copy)?.write_all(&first)
}

/// Also returns how many payloads are lost.
fn copy(
    old: &Reader,
    new: &Connection,
    policy: &OutboxPolicy,
    newer: &HashMap<String, Head>,
) -> Result<(EventCounts, u64), Error> {
    let mut cursors = old.cursors().unwrap_or_default();
    cursors.extend(newer.clone());
    for (destination, head) in &cursors {
        let row = params![destination, head.stream.to_string(), head.seq.0, head.hash.0];
        new.execute("INSERT INTO cursors VALUES (?1, ?2, ?3, ?4)", row)?;
    }
    for (key, value) in
        old.notes("").into_iter().flatten().filter(|(key, _)| key != backlog_move::NOTE)
    {
        new.execute("INSERT OR REPLACE INTO notes VALUES (?1, ?2)", [key, value])?;
    }
    let mut firsts = HashMap::new();
    for_each_readable_row(old, "streams", "number, id, first", |row| {
        firsts.extend(row.get::<_, String>(1).ok().zip(row.get::<_, u64>(2).ok()));
        Ok(())
    })?;
    let position = |head: &Head| Some(firsts.get(&head.stream.to_string())? + head.seq.0 - 1);
    let delivered = |id: &String| cursors.get(id).and_then(position).unwrap_or(0);
    let counts = copy_events(old, new, policy.destinations.iter().map(delivered).min())?;

    for_each_readable_row(old, "held", "*", |row| {
        let is_whole =
            bytes(row, 4).is_ok_and(|scope| serde_json::from_slice::<Scope>(scope).is_ok());
        if is_whole { insert(new, "held", row) } else { Ok(()) }
    })?;
    for_each_readable_row(old, "payloads", "id, tick, only_copy, sha256, bytes", |row| {
        let read = || -> rusqlite::Result<_> {
            let (id, tick, only_copy) = (row.get(0)?, row.get(1)?, row.get(2)?);
            Ok(PayloadRow { id, tick, only_copy, sha256: Hash(row.get(3)?), bytes: bytes(row, 4)? })
        };
        let whole = read().ok().filter(|payload| Hash::of(payload.bytes) == payload.sha256);
        whole.map_or(Ok(()), |payload| payload.insert(new))
    })?;
    // The newest payloads may be lost, while their events still name them.
    let last_id =
        "INSERT OR REPLACE INTO notes SELECT ?1, max(coalesce(max(payload), 0), ?2) FROM events";
    new.execute(last_id, params![payloads::LAST_ID, old.last_payload_id().unwrap_or(0)])?;
    // Payloads before the oldest saved one may have been pruned, so they do not count as lost.
    let lost =
        "SELECT count(DISTINCT payload) FROM events WHERE payload NOT IN (SELECT id FROM payloads)
                AND payload > coalesce((SELECT min(id) FROM payloads), 0)";
    Ok((counts, new.query_row(lost, [], |row| row.get(0))?))
}

fn remove(database: &Path) {
    for part in PARTS.into_iter().chain(["-journal"]) {
        let _ = fs::remove_file(with_suffix(database, part));
    }
}
