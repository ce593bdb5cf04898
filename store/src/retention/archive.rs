//! Copies expired events, with their payloads, into compressed files under a signed manifest.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use base64::Engine;
use flate2::Compression;
use flate2::write::GzEncoder;
use labtap_common::files;
use labtap_protocols::audit::{Draft, EventCode, Hash};
use serde_json::json;

use super::{Coverage, EventKey};
use crate::database::streams::Stream;
use crate::database::{Sql, Value, params, payloads};
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;
use crate::proof::{ARCHIVE_FORMAT, LineHasher, Manifest, hash_file};

const MAX_EVENTS: usize = 100_000;

/// What went into one archive.
#[derive(Default)]
struct ArchiveContents {
    positions: Vec<EventKey>,
    payloads: HashSet<Hash>,
    hasher: LineHasher,
    coverage: Coverage,
}

impl Store {
    /// Archives every event that has expired and is under no legal hold. `made` gets the path of
    /// each manifest, and its number of events.
    pub fn archive(&self, actor: &Actor, made: &mut dyn FnMut(&Path, u64)) -> Result<(), Error> {
        let folder = self.archive_folder()?;
        files::ensure_folder(&folder).map_err(Error::file(&folder))?;
        // Each archive continues where the previous one ended, so that the store is read only once.
        let mut after = EventKey::default();
        loop {
            let id = uuid::Uuid::now_v7().to_string();
            let paths = ["jsonl.gz", "payloads.jsonl.gz", "manifest"]
                .map(|ending| folder.join(format!("{id}.{ending}")));
            let archived = self.archive_one(actor, &id, &paths, &mut after);
            // Keep the files after a database error, because the commit may have succeeded anyway.
            if !matches!(archived, Ok(1..) | Err(Error::Database(_))) {
                for path in &paths {
                    let _ = std::fs::remove_file(path);
                }
            }
            match archived? {
                0 => return Ok(()),
                count => made(&paths[2], count),
            }
        }
    }

    pub(super) fn archive_folder(&self) -> Result<PathBuf, Error> {
        self.settings
            .retention
            .archive_folder
            .as_deref()
            .map_or_else(|| self.path("archives"), |folder| Ok(folder.into()))
    }

    fn archive_one(
        &self,
        actor: &Actor,
        id: &str,
        paths: &[PathBuf; 3],
        after: &mut EventKey,
    ) -> Result<u64, Error> {
        let signer = self.signer()?;
        let [lines, payloads, manifest_path] = paths;
        let (contents, policy_name) = self.database.read(|sql| {
            let (contents, policy_name) =
                write_gzip(lines, |out| self.write_events(sql, *after, out))?;
            write_gzip(payloads, |out| write_payloads(sql, &contents.payloads, out))
                .map(|()| (contents, policy_name))
        })?;
        let Some(last) = contents.positions.last() else { return Ok(0) };
        *after = *last;
        let named = |path: &PathBuf| {
            Ok((path.file_name().unwrap_or_default().to_string_lossy().into(), hash_file(path)?))
        };
        let manifest = Manifest {
            time: jiff::Timestamp::now(),
            made_by: actor.name().into(),
            filters: [("expired".to_owned(), policy_name.clone().into())].into_iter().collect(),
            record_count: contents.hasher.lines,
            sha256: contents.hasher.hash(),
            files: [lines, payloads].into_iter().map(named).collect::<Result<_, Error>>()?,
        };
        let document = signer.document(ARCHIVE_FORMAT, &manifest);
        files::write_once(manifest_path, &document).map_err(Error::file(manifest_path))?;
        // Check the files by reading them back from the disk, as a purge or an auditor will.
        Manifest::check_archive(&document, manifest_path, &[signer.public_key()])?;

        let executed = Draft::new(EventCode::AUDIT_ARCHIVE_EXECUTED)
            .with("archive_id", id)
            .with("policy_name", policy_name)
            .with("approved_by", actor.name())
            .with("record_count", manifest.record_count)
            .with("sha256", manifest.sha256.to_string());
        let rows = contents.positions.iter().flat_map(|EventKey { stream, seq }| {
            [Value::from(*stream), Value::from(*seq), id.into()]
        });
        self.write_audited(|sql| {
            sql.execute("INSERT INTO archives VALUES (?1, ?2)", params![id, &*document])?;
            sql.insert_all("archived", "stream, seq, archive", &rows.collect::<Vec<_>>())?;
            self.own_stream.record(
                sql,
                actor,
                ("archive", id),
                contents.coverage.add_to_event(executed),
            )
        })?;
        Ok(manifest.record_count)
    }

    fn write_events(
        &self,
        sql: &mut dyn Sql,
        after: EventKey,
        out: &mut dyn Write,
    ) -> Result<(ArchiveContents, String), Error> {
        let expired = self.expired(sql)?;
        let mut contents = ArchiveContents::default();
        for stream in Stream::all(sql)?.iter().filter(|stream| stream.number >= after.stream) {
            let mut sql_params = expired.sql_params.clone();
            let room = (MAX_EVENTS - contents.positions.len()) as i64;
            let select = format!(
                "SELECT e.seq, e.hash, e.line, e.time, e.log_table, e.payload FROM events e{} WHERE {} AND e.stream = {} AND e.seq > {}
                 AND NOT EXISTS (SELECT 1 FROM archived a WHERE a.stream = e.stream AND a.seq = e.seq) ORDER BY e.seq LIMIT {}",
                sql.index_hint("events_in_order"),
                expired.condition,
                sql_params.bind(stream.number),
                sql_params.bind(if stream.number == after.stream { after.seq } else { 0 }),
                sql_params.bind(room)
            );
            sql.each(&select, &sql_params.values(), &mut |row| {
                let seq = row.integer(0)?;
                let line = row.bytes(2)?;
                if Hash::of(line) != row.hash(1)? {
                    return Err(Error::Tampered(format!(
                        "stream {}: event seq {seq} was altered",
                        stream.head.stream
                    )));
                }
                contents.positions.push(EventKey { stream: stream.number, seq });
                contents.payloads.extend(row.hash(5).ok());
                contents.hasher.add(line);
                contents.coverage.add(row.integer(3)?, row.text(4)?);
                out.write_all(line).and_then(|()| out.write_all(b"\n")).map_err(Error::Output)
            })?;
        }
        Ok((contents, expired.policy_name))
    }
}

fn write_payloads(
    sql: &mut dyn Sql,
    named: &HashSet<Hash>,
    out: &mut dyn Write,
) -> Result<(), Error> {
    named.iter().try_for_each(|sha256| {
        let Some(bytes) = payloads::find(sql, *sha256)? else { return Ok(()) };
        let line = json!({ "sha256": sha256, "base64": base64::engine::general_purpose::STANDARD.encode(bytes) });
        writeln!(out, "{line}").map_err(Error::Output)
    })
}

/// Writes a new gzip file, and syncs it to the disk.
fn write_gzip<T>(
    path: &Path,
    write: impl FnOnce(&mut dyn Write) -> Result<T, Error>,
) -> Result<T, Error> {
    let file = files::create_new(path).map_err(Error::file(path))?;
    let mut out = BufWriter::new(GzEncoder::new(file, Compression::default()));
    let result = write(&mut out)?;
    let finish = |out: BufWriter<GzEncoder<File>>| {
        out.into_inner().map_err(io::IntoInnerError::into_error)?.finish()?.sync_all()
    };
    finish(out).map_err(Error::file(path)).map(|()| result)
}
