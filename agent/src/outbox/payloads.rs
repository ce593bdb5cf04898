//! Stores and reads payloads.
//!
//! SQLite copies a value twice on its way in, and once on its way out. So a large payload is
//! written and read in place instead.

use labtap_protocols::audit::Hash;
use labtap_protocols::delivery::receipt::payload_header;
use rusqlite::{Connection, MAIN_DB, OptionalExtension, params};

use super::Reader;
use super::positions::bytes;
use crate::Error;

/// The note that holds the highest id that a payload has had. Only removing payloads needs it.
pub(super) const LAST_ID: &str = "outbox.last_payload";

/// The table `listed_payloads` is our own index of the payloads. New ones are added to it this many
/// at a time.
const MAX_UNLISTED: u64 = 64;

const MAX_COPIED_BYTES: usize = 1 << 20;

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
        let snapshot = self.connection.unchecked_transaction()?;
        let mut select =
            snapshot.prepare_cached("SELECT sha256, length(bytes) FROM payloads WHERE id = ?1")?;
        let mut payload_batch = Vec::new();
        let mut taken = 0;
        for id in ids.iter() {
            let found =
                select.query_row([id], |row| Ok((Hash(row.get(0)?), row.get::<_, usize>(1)?)));
            if let Some((sha256, length)) = found.optional()? {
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

    /// The size of a payload, or 0 if it was pruned.
    pub(crate) fn payload_bytes(&self, id: u64) -> Result<usize, Error> {
        let mut select =
            self.connection.prepare_cached("SELECT length(bytes) FROM payloads WHERE id = ?1")?;
        Ok(select.query_row([id], |row| row.get(0)).optional()?.unwrap_or(0))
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
            return Err(Error::Damaged(format!("payload {sha256} was altered")));
        }
        Ok(())
    }
}
