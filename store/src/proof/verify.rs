//! Checks the whole store, trusting nothing in its database.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use jiff::Timestamp;
use labtap_protocols::audit::{Head, Placeholder, PurgeDeclaration, Verifier};

use super::checkpoints;
use crate::database::search_terms::{DERIVED_COLUMNS, SearchData};
use crate::database::streams::Stream;
use crate::database::{Row, Sql, Value, params, payloads};
use crate::error::Error;
use crate::handle::Store;
use crate::handle::keys::PublicKey;

/// Search terms are compared in blocks of this many events. A block that differs is then compared
/// event by event.
const BLOCK_EVENTS: i64 = 4096;

/// What a successful verification covered.
#[derive(Debug, Default)]
pub struct VerifyReport {
    pub chains: Verifier,
    /// For each flag, the number of events that are correctly chained but have that flag.
    pub flagged: BTreeMap<&'static str, u64>,
    pub payloads: u64,
    pub checkpoints: u64,
    pub last_checkpoint: Option<Timestamp>,
    /// Warnings about what this verification could not prove.
    pub remarks: Vec<String>,
}

/// Checks the stored search terms in little memory. For each stream and block, it adds a keyed hash
/// of every term that the lines should give, and subtracts one for every stored term. Each sum must
/// come to zero. The key is random, so someone who edits the database cannot make changes cancel
/// out.
struct TermChecksums {
    block: i64,
    key: RandomState,
    sums: BTreeMap<(i64, i64), u64>,
}

/// A row of the `marks` table.
#[derive(Hash)]
struct TermRow<'a> {
    kind: i64,
    value: &'a str,
    time: i64,
    stream: i64,
    seq: i64,
}

impl Store {
    /// Verifies the whole store. `keys` are trusted in addition to the store's own. `progress` gets
    /// the number of events checked so far, and the total.
    pub fn verify(
        &self,
        keys: &[PublicKey],
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<VerifyReport, Error> {
        // List the files before the database snapshot starts, so that no checkpoint is newer than
        // the snapshot.
        let files = self.checkpoint_files()?;
        let keys = self.trusted_keys(keys)?;
        self.database.read(|sql| {
            let streams = Stream::all(sql)?;
            let mut verified = VerifyReport::default();
            let mut checksums = TermChecksums::new(BLOCK_EVENTS);
            let total = streams
                .iter()
                .fold(0, |total: u64, stream| total.saturating_add(stream.head.seq.0));
            let mut done = 0;
            for stream in &streams {
                check_stream(
                    sql,
                    stream,
                    Head::empty(stream.head.stream),
                    &mut verified.chains,
                    &mut |head, row| {
                        done += 1;
                        progress(done, total);
                        let received = row.integer(2)?;
                        let search_data = row.bytes(3).ok().map(SearchData::of);
                        check_columns(head, &row.0[5..], search_data.as_ref(), received)?;
                        if let Some(search_data) = search_data {
                            if let Some(flag) = search_data.flag {
                                *verified.flagged.entry(flag).or_default() += 1;
                            }
                            checksums.add_expected(
                                stream.number,
                                head.seq.0.cast_signed(),
                                &search_data,
                                received,
                            );
                        }
                        Ok(())
                    },
                )?;
            }
            let stray = sql
                .number("SELECT count(*) FROM events", &[])?
                .cast_unsigned()
                .abs_diff(verified.chains.events());
            if stray > 0 {
                return Err(Error::Tampered(format!(
                    "the store is broken: {stray} events belong to no stream"
                )));
            }
            let is_signed = |purge: &PurgeDeclaration| {
                keys.iter().any(|key| {
                    key.has_signed(purge.digest.statement().as_bytes(), &purge.signature)
                })
            };
            verified.chains.check_purges(is_signed)?;
            check_search_terms(sql, &streams, checksums)?;
            checkpoints::check_all(sql, &files, &keys, &mut verified)?;
            sql.each("SELECT sha256, bytes FROM payloads", &[], &mut |row| {
                verified.payloads += 1;
                payloads::check(row.hash(0)?, row.bytes(1)?).map(drop)
            })?;
            Ok(verified)
        })
    }
}

/// Checks a stream's chain from `after` to its head. `each` gets every row, with these columns:
/// `seq`, `hash`, `received`, `line`, `purged_by`, and then the derived columns.
pub(super) fn check_stream(
    sql: &mut dyn Sql,
    stream: &Stream,
    mut after: Head,
    verifier: &mut Verifier,
    each: &mut dyn FnMut(Head, Row<'_>) -> Result<(), Error>,
) -> Result<(), Error> {
    let select = format!(
        "SELECT seq, hash, received, line, purged_by, {DERIVED_COLUMNS} FROM events WHERE stream = ?1 AND seq > ?2 ORDER BY seq"
    );
    sql.each(&select, params![stream.number, after.seq], &mut |row| {
        let id = after.stream;
        let seq = after.seq.next();
        let altered = |_| Error::Tampered(format!("stream {id}: event seq {seq} was altered"));
        let stored = Head {
            stream: id,
            seq: row.seq(0).map_err(altered)?,
            hash: row.hash(1).map_err(altered)?,
        };
        row.integer(2).map_err(altered)?;
        match (row.bytes(3), row.0.get(4)) {
            (Ok(line), Some(Value::Null)) => verifier.check_stored(line, stored)?,
            (Ok(_), _) => return Err(altered(Error::NotFound("purge"))),
            (Err(_), _) => {
                let purged_by = row.parsed(4).map_err(altered)?;
                verifier.check_purged(Placeholder {
                    stream: id,
                    seq: stored.seq,
                    after: after.hash,
                    hash: stored.hash,
                    purged_by,
                })?;
            }
        }
        after = stored;
        each(stored, row)
    })?;
    Ok(verifier.check_end(stream.head)?)
}

fn check_columns(
    head: Head,
    stored: &[Value<'_>],
    search_data: Option<&SearchData<'_>>,
    received: i64,
) -> Result<(), Error> {
    let differs = match search_data {
        Some(search_data) => search_data
            .values(received)
            .zip(stored)
            .position(|(derived, stored)| derived != *stored),
        // A purge clears every derived column except the first, which is the payload's hash.
        None => (1..stored.len()).find(|column| stored[*column] != Value::Null),
    };
    let Some(column) = differs.and_then(|column| DERIVED_COLUMNS.split(", ").nth(column)) else {
        return Ok(());
    };
    let Head { stream, seq, .. } = head;
    Err(Error::Tampered(format!(
        "stream {stream}: the search column `{column}` of event seq {seq} disagrees with its line"
    )))
}

fn check_search_terms(
    sql: &mut dyn Sql,
    streams: &[Stream],
    mut checksums: TermChecksums,
) -> Result<(), Error> {
    let Some((stream, block)) = checksums.subtract_stored(sql, "", &[])? else { return Ok(()) };
    let mut checksums = TermChecksums::new(1);
    let within = format!("WHERE stream = ?1 AND seq / {BLOCK_EVENTS} = ?2");
    sql.each(
        &format!("SELECT seq, received, line FROM events {within} AND line IS NOT NULL"),
        params![stream, block],
        &mut |row| {
            checksums.add_expected(
                stream,
                row.integer(0)?,
                &SearchData::of(row.bytes(2)?),
                row.integer(1)?,
            );
            Ok(())
        },
    )?;
    let seq = checksums
        .subtract_stored(sql, &within, params![stream, block])?
        .map_or(block * BLOCK_EVENTS, |(_, seq)| seq);
    let stream = streams
        .iter()
        .find(|known| known.number == stream)
        .map_or(format!("number {stream}"), |known| known.head.stream.to_string());
    Err(Error::Tampered(format!(
        "stream {stream}: the samples, patients or fields by which event seq {seq} is found disagree with its line"
    )))
}

impl TermChecksums {
    fn new(block: i64) -> Self {
        Self { block, key: RandomState::new(), sums: BTreeMap::new() }
    }

    fn add_expected(&mut self, stream: i64, seq: i64, search_data: &SearchData<'_>, received: i64) {
        for (kind, value) in &search_data.terms {
            let time = search_data.time(received);
            self.add(&TermRow { kind: *kind as i64, value, time, stream, seq }, u64::wrapping_add);
        }
    }

    /// Subtracts the stored terms, and returns the first stream and block whose sum is not zero.
    fn subtract_stored(
        &mut self,
        sql: &mut dyn Sql,
        within: &str,
        params: &[Value<'_>],
    ) -> Result<Option<(i64, i64)>, Error> {
        sql.each(
            &format!("SELECT kind, time, stream, seq, value FROM marks {within}"),
            params,
            &mut |row| {
                let value = if let Value::Text(text) = row.0[4] { text } else { "" };
                let [kind, time, stream, seq] =
                    [0, 1, 2, 3].map(|column| row.integer(column).unwrap_or(-1));
                self.add(&TermRow { kind, value, time, stream, seq }, u64::wrapping_sub);
                Ok(())
            },
        )?;
        Ok(self.sums.iter().find(|(_, sum)| **sum != 0).map(|(place, _)| *place))
    }

    fn add(&mut self, term: &TermRow<'_>, add: fn(u64, u64) -> u64) {
        let sum = self.sums.entry((term.stream, term.seq / self.block)).or_default();
        *sum = add(*sum, self.key.hash_one(term));
    }
}
