//! Stores and reads payloads.
//!
//! SQLite copies a value twice on its way in, and once on its way out. So a large payload is
//! written and read in place instead.

use std::ops::Range;

use labtap_protocols::audit::Hash;
use labtap_protocols::delivery::receipt::payload_header;
use rusqlite::{Connection, MAIN_DB, OptionalExtension, params};
use sha2::{Digest, Sha256};

use super::Reader;
use super::positions::bytes;
use crate::Error;

/// The note that holds the highest id that a payload has had. Only removing payloads needs it.
pub(super) const LAST_ID: &str = "outbox.last_payload";

/// The table `listed_payloads` is our own index of the payloads. New ones are added to it this many
/// at a time.
const MAX_UNLISTED: u64 = 64;

const MAX_COPIED_BYTES: usize = 1 << 20;

/// A payload that is sent as a batch of its own, and is never in memory whole.
pub(crate) struct LargePayload {
    pub(crate) id: u64,
    pub(crate) length: usize,
    /// What comes before it in that batch.
    pub(crate) header: Vec<u8>,
    pub(crate) batch_hash: Hash,
}

/// A row of the table `payloads`.
pub(super) struct PayloadRow<'a> {
    pub(super) id: u64,
    pub(super) tick: u64,
    /// A `PayloadCustody`.
    pub(super) only_copy: u8,
    pub(super) sha256: Hash,
    pub(super) bytes: &'a [u8],
}

impl PayloadRow<'_> {
    pub(super) fn insert(&self, sql: &Connection) -> Result<(), Error> {
        let Self { id, tick, only_copy, sha256, bytes } = self;
        if bytes.len() <= MAX_COPIED_BYTES {
            sql.prepare_cached("INSERT INTO payloads VALUES (?1, ?2, ?3, ?4, ?5)")?
                .execute(params![id, tick, only_copy, sha256.0, bytes])?;
        } else {
            let row = sql
                .prepare_cached("INSERT INTO payloads VALUES (?1, ?2, ?3, ?4, zeroblob(?5))")?
                .insert(params![id, tick, only_copy, sha256.0, bytes.len()])?;
            let mut blob = sql.blob_open(MAIN_DB, "payloads", "bytes", row, false)?;
            blob.write_at(bytes, 0)?;
            blob.close()?;
        }
        if id % MAX_UNLISTED == 0 {
            sql.prepare_cached("INSERT INTO listed_payloads SELECT * FROM unlisted_payloads")?
                .execute([])?;
        }
        Ok(())
    }
}

impl Reader {
    /// The highest id that a payload has had. No id is used twice, because an event names its
    /// payload by it.
    pub(super) fn last_payload_id(&self) -> Result<u64, Error> {
        let kept = "SELECT coalesce(max(id), 0) FROM payloads";
        let kept: u64 = self.connection.query_row(kept, [], |row| row.get(0))?;
        Ok(kept.max(self.note(LAST_ID)?.and_then(|id| id.parse().ok()).unwrap_or(0)))
    }

    /// Takes payloads from the start of `ids`: as many as fit in `max_bytes`, and always the
    /// first. It skips any that was pruned.
    pub(crate) fn payload_batch(
        &self,
        ids: &mut Vec<u64>,
        max_bytes: usize,
    ) -> Result<Vec<u8>, Error> {
        let _snapshot = self.connection.unchecked_transaction()?;
        let mut payload_batch = Vec::new();
        let mut taken = 0;
        for id in ids.iter() {
            if let Some((sha256, length)) = self.hash_and_length(*id)? {
                if taken > 0 && payload_batch.len() + length > max_bytes {
                    break;
                }
                payload_batch.extend(payload_header(sha256, length));
                self.append_payload(*id, sha256, length, &mut payload_batch)?;
            }
            taken += 1;
        }
        ids.drain(..taken);
        Ok(payload_batch)
    }

    /// The payload, if it has more than `max_bytes`. It is checked against its hash, a piece of
    /// that size at a time.
    pub(crate) fn large_payload(
        &self,
        id: u64,
        max_bytes: usize,
    ) -> Result<Option<LargePayload>, Error> {
        let snapshot = self.connection.unchecked_transaction()?;
        let Some((sha256, length)) = self.hash_and_length(id)?.filter(|found| found.1 > max_bytes)
        else {
            return Ok(None);
        };
        let header = payload_header(sha256, length);
        let (mut own, mut with_header) = (Sha256::new(), Sha256::new_with_prefix(&header));
        let blob = snapshot.blob_open(MAIN_DB, "payloads", "bytes", id.cast_signed(), true)?;
        let mut buffer = vec![0; max_bytes];
        for start in (0..length).step_by(max_bytes) {
            let piece = &mut buffer[..max_bytes.min(length - start)];
            blob.read_at_exact(piece, start)?;
            own.update(&piece);
            with_header.update(&piece);
        }
        if Hash(own.finalize().into()) != sha256 {
            return Err(altered(sha256));
        }
        Ok(Some(LargePayload {
            id,
            length,
            header,
            batch_hash: Hash(with_header.finalize().into()),
        }))
    }

    pub(crate) fn payload_piece(&self, id: u64, range: Range<usize>) -> Result<Vec<u8>, Error> {
        let mut piece = vec![0; range.len()];
        let blob =
            self.connection.blob_open(MAIN_DB, "payloads", "bytes", id.cast_signed(), true)?;
        blob.read_at_exact(&mut piece, range.start)?;
        Ok(piece)
    }

    pub(crate) fn payload(&self, sha256: Hash) -> Result<Vec<u8>, Error> {
        let snapshot = self.connection.unchecked_transaction()?;
        let select = "SELECT id, length(bytes) FROM payloads WHERE id = (SELECT id FROM payloads_in_order WHERE sha256 = ?1 LIMIT 1)";
        let found = snapshot.query_row(select, [sha256.0], |row| row.try_into()).optional()?;
        let (id, length) = found.ok_or(Error::NoPayload(sha256))?;
        let mut bytes = Vec::new();
        self.append_payload(id, sha256, length, &mut bytes)?;
        Ok(bytes)
    }

    fn hash_and_length(&self, id: u64) -> Result<Option<(Hash, usize)>, Error> {
        let mut select = self
            .connection
            .prepare_cached("SELECT sha256, length(bytes) FROM payloads WHERE id = ?1")?;
        Ok(select.query_row([id], |row| Ok((Hash(row.get(0)?), row.get(1)?))).optional()?)
    }

    fn append_payload(
        &self,
        id: u64,
        sha256: Hash,
        length: usize,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let start = out.len();
        if length <= MAX_COPIED_BYTES {
            let mut select =
                self.connection.prepare_cached("SELECT bytes FROM payloads WHERE id = ?1")?;
            select
                .query_row([id], |row| bytes(row, 0).map(|bytes| out.extend_from_slice(bytes)))?;
        } else {
            out.resize(start + length, 0);
            let blob =
                self.connection.blob_open(MAIN_DB, "payloads", "bytes", id.cast_signed(), true)?;
            blob.read_at_exact(&mut out[start..], 0)?;
        }
        if Hash::of(&out[start..]) != sha256 {
            return Err(altered(sha256));
        }
        Ok(())
    }
}

fn altered(sha256: Hash) -> Error {
    Error::Damaged(format!("payload {sha256} was altered"))
}
