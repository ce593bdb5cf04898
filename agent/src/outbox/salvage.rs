//! Replaces a damaged outbox with a new one that has whatever could still be read.
//!
//! Events before the first lost, undelivered event stay as they are. Later events cannot be chained
//! to a lost one, so they move to a new stream. That stream ends with an event that describes the
//! loss. The damaged files are kept.

use std::collections::HashMap;
use std::fs;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use labtap_common::files::{private, sync_parent};
use labtap_protocols::audit::{ChainLink, Draft, EventCode, Hash, Head, Seq, StreamId, rechain};
use rusqlite::types::Value;
use rusqlite::{Connection, OpenFlags, Row, params, params_from_iter};
use uuid::Uuid;

use super::payloads::{self, PayloadRow};
use super::positions::bytes;
use super::prune::PRUNED_THROUGH;
use super::reader::Reader;
use super::{OutboxDb, OutboxPolicy, Submission, file};
use crate::Error;

/// The suffixes of a database's file and of SQLite's files beside it.
const PARTS: [&str; 3] = ["-wal", "-shm", ""];

/// After this many unreadable keys in a row, the search for a readable key takes larger steps.
const SINGLE_STEPS: u64 = 50_000;

#[derive(Default)]
struct SalvageCounts {
    saved: u64,
    moved: u64,
    lost: u64,
    lost_payloads: u64,
    /// True if more events may have followed the last one that could be read.
    is_end_unknown: bool,
    /// The last event that stays in its original stream.
    kept: Option<Head>,
}

/// No connection to the outbox may be open. `cursors` are those in memory, which are newer than the
/// saved ones.
pub(super) fn salvage(
    path: &Path,
    policy: &OutboxPolicy,
    cursors: &HashMap<String, Head>,
    cause: &str,
) -> Result<(), Error> {
    let new_file = with_suffix(path, ".new");
    let patched = with_suffix(path, ".patched");
    [&new_file, &patched].into_iter().for_each(|leftover| remove(leftover));
    let mut new = file::open_for_writing(&new_file)?;
    new.execute_batch("PRAGMA journal_mode = DELETE")?;
    let old = open_damaged(path).or_else(|_| {
        patch(path, &new_file, &patched).map_err(Error::file("copy", path))?;
        open_damaged(&patched)
    });
    let transaction = new.transaction()?;
    let counts = match old {
        Ok(old) => copy(&old, &transaction, policy, cursors)?,
        Err(error) if error.is_damage() => {
            SalvageCounts { is_end_unknown: true, ..SalvageCounts::default() }
        }
        Err(error) => return Err(error),
    };
    transaction.commit()?;
    drop(new);
    remove(&patched);

    let mut db = OutboxDb::open(&new_file, policy.clone())?;
    let report = Draft::new(EventCode::AUDIT_WRITE_FAILED)
        .because(format!("{cause}; the file is set aside, and what could be read is saved"))
        .with("cause", "damage")
        .with("events", counts.lost)
        .with("end_unknown", counts.is_end_unknown)
        .with("payloads", counts.lost_payloads)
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
    finish(path)
}

/// Moves a salvaged outbox into place, if there is one. It is safe to run again after a crash
/// between its steps.
pub(super) fn finish(path: &Path) -> Result<(), Error> {
    let saved = with_suffix(path, ".saved");
    if !saved.exists() {
        return Ok(());
    }
    let aside = Timestamp::now().strftime("damaged-%Y%m%dT%H%M%S%.3fZ.db").to_string();
    let aside = path.with_file_name(aside);
    for part in PARTS.into_iter().filter(|part| with_suffix(path, part).exists()) {
        fs::rename(with_suffix(path, part), with_suffix(&aside, part))
            .map_err(Error::file("set aside", path))?;
    }
    sync_parent(path)
        .and_then(|()| fs::rename(&saved, path))
        .and_then(|()| sync_parent(path))
        .map_err(Error::file("replace", path))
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

fn copy(
    old: &Reader,
    new: &Connection,
    policy: &OutboxPolicy,
    newer: &HashMap<String, Head>,
) -> Result<SalvageCounts, Error> {
    let mut cursors = old.cursors().unwrap_or_default();
    cursors.extend(newer.clone());
    for (destination, head) in &cursors {
        let row = params![destination, head.stream.to_string(), head.seq.0, head.hash.0];
        new.execute("INSERT INTO cursors VALUES (?1, ?2, ?3, ?4)", row)?;
    }
    for (key, value) in old.notes("").unwrap_or_default() {
        new.execute("INSERT OR REPLACE INTO notes VALUES (?1, ?2)", [key, value])?;
    }
    let mut firsts = HashMap::new();
    for_each_readable_row(old, "streams", "number, id, first", |row| {
        firsts.extend(row.get::<_, String>(1).ok().zip(row.get::<_, u64>(2).ok()));
        Ok(())
    })?;
    let position = |head: &Head| Some(firsts.get(&head.stream.to_string())? + head.seq.0 - 1);
    let delivered = |id: &String| cursors.get(id).and_then(position).unwrap_or(0);
    let mut counts = copy_events(old, new, policy.destinations.iter().map(delivered).min())?;

    for_each_readable_row(old, "held", "id, session, outbound, number, scope, text", |row| {
        let is_whole = bytes(row, 4).is_ok_and(|scope| {
            serde_json::from_slice::<labtap_protocols::audit::Scope>(scope).is_ok()
        });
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
    counts.lost_payloads = new.query_row(lost, [], |row| row.get(0))?;
    Ok(counts)
}

fn copy_events(
    old: &Reader,
    new: &Connection,
    delivered: Option<u64>,
) -> Result<SalvageCounts, Error> {
    let pruned = old.note(PRUNED_THROUGH).ok().flatten().and_then(|note| note.parse().ok());
    // The last position that was read, and the last that was written.
    let mut read: u64 = pruned.unwrap_or(0);
    let mut written: u64 = pruned.unwrap_or(0);
    let mut counts = SalvageCounts::default();
    let mut moved = None;
    let open_stream = |stream: StreamId, first: u64| {
        let row = params![stream.to_string(), first];
        new.execute("INSERT INTO streams (id, first) VALUES (?1, ?2)", row).map(|_| stream)
    };
    let mut last_seen = 0;
    let is_end_readable = for_each_readable_row(
        old,
        "events",
        "position, tick, hash, original, payload, line",
        |row| {
            let position: u64 = row.get(0)?;
            let line = bytes(row, 5).unwrap_or_default();
            let hash = Hash::of(line);
            last_seen = position;
            let link = ChainLink::parse(line).ok().filter(|_| row.get(2) == Ok(hash.0));
            let Some(link) = link.filter(|link| position > read && link.seq <= Seq(position))
            else {
                return Ok(());
            };
            let missing = position - read - 1;
            read = position;
            counts.lost += missing;
            if missing > 0 && moved.is_none() && Some(position - 1) <= delivered {
                // Every destination already has the lost events and all before them. Treat those as
                // pruned.
                new.execute_batch("DELETE FROM events; DELETE FROM streams")?;
                written = position - 1;
                counts.saved = 0;
                counts.kept = None;
                let note = [PRUNED_THROUGH, &written.to_string()];
                new.execute("INSERT OR REPLACE INTO notes VALUES (?1, ?2)", note)?;
            } else if missing > 0 && moved.is_none() {
                moved = Some(Head::empty(open_stream(StreamId(Uuid::new_v4()), written + 1)?));
            }
            let (line, hash) = match &mut moved {
                Some(head) => {
                    counts.moved += 1;
                    (rechain(line, head).unwrap_or_default(), head.hash)
                }
                None => {
                    if counts.kept.is_none_or(|kept| kept.stream != link.stream) {
                        open_stream(link.stream, position + 1 - link.seq.0)?;
                    }
                    counts.kept = Some(Head { stream: link.stream, seq: link.seq, hash });
                    (line.to_vec(), hash)
                }
            };
            written += 1;
            counts.saved += 1;
            let tick: u64 = row.get(1).unwrap_or(0);
            let original: Option<Vec<u8>> = row.get(3).ok();
            let payload: Option<u64> = row.get(4).ok();
            new.prepare_cached("INSERT INTO events VALUES (?1, ?2, ?3, ?4, ?5, ?6)")?
                .execute(params![written, tick, hash.0, original, payload, line])?;
            Ok(())
        },
    )?;
    counts.lost += last_seen.saturating_sub(read);
    counts.is_end_unknown = !is_end_readable;
    if counts.saved == 0 {
        new.execute("DELETE FROM notes WHERE key = ?1", [PRUNED_THROUGH])?;
        written = 0;
    }
    // A destination may have events that are lost here, so the old stream cannot continue.
    if moved.is_none() {
        open_stream(StreamId(Uuid::new_v4()), written + 1)?;
    }
    Ok(counts)
}

/// Calls `take` for each readable row, in order. Returns true if the end of the table was readable.
/// The first column must be the table's key.
fn for_each_readable_row(
    old: &Reader,
    table: &str,
    columns: &str,
    mut take: impl FnMut(&Row<'_>) -> Result<(), Error>,
) -> Result<bool, Error> {
    let select = format!("SELECT {columns} FROM {table} WHERE rowid >= ?1 ORDER BY rowid");
    let Ok(mut select) = old.connection.prepare(&select) else { return Ok(false) };
    let mut from = 0_u64;
    let mut failures = 0;
    while from < 1 << 48 {
        let mut rows = select.query([from])?;
        loop {
            match rows.next().map_err(Error::from) {
                Ok(None) => return Ok(failures == 0),
                Ok(Some(row)) => {
                    if let Some(key) = row.get::<_, u64>(0).ok().filter(|key| *key >= from) {
                        take(row)?;
                        from = key + 1;
                        failures = 0;
                    }
                }
                Err(error) if error.is_damage() => break,
                Err(error) => return Err(error),
            }
        }
        failures += 1;
        from += if failures < SINGLE_STEPS { 1 } else { from / 1024 };
    }
    Ok(false)
}

fn insert(new: &Connection, table: &str, row: &Row<'_>) -> Result<(), Error> {
    let values: Vec<Value> = (0..).map_while(|column| row.get(column).ok()).collect();
    let places = vec!["?"; row.as_ref().column_count()].join(", ");
    if values.len() == row.as_ref().column_count() {
        new.prepare_cached(&format!("INSERT OR IGNORE INTO {table} VALUES ({places})"))?
            .execute(params_from_iter(values))?;
    }
    Ok(())
}

fn with_suffix(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

fn remove(database: &Path) {
    for part in PARTS.into_iter().chain(["-journal"]) {
        let _ = fs::remove_file(with_suffix(database, part));
    }
}
