//! The original messages that agents forward. They hold patient data.

use labtap_protocols::audit::{Draft, EventCode, Hash};
use labtap_protocols::delivery::receipt::read_payload_batch;

use super::{Sql, params};
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;

impl Store {
    /// Stores a parcel whole or not at all, and counts its payloads.
    pub(crate) fn keep_payloads(&self, parcel: &[u8]) -> Result<usize, Error> {
        let mut payloads =
            read_payload_batch(parcel).map_err(|problem| Error::Invalid(problem.into()))?;
        // In one order, so that two parcels with the same payloads cannot wait for each other.
        payloads.sort_unstable_by_key(|(sha256, _)| sha256.0);
        let insert = "INSERT INTO payloads VALUES (?1, ?2) ON CONFLICT DO NOTHING";
        let keep = |sql: &mut dyn Sql| {
            payloads.iter().try_for_each(|(sha256, bytes)| {
                sql.execute(insert, params![sha256, *bytes]).map(drop)
            })
        };
        self.writes.time(|| self.database.write(keep)).map(|()| payloads.len())
    }

    /// A payload's exact bytes. The read is on disk as an event before they are returned.
    pub fn payload(
        &self,
        actor: &Actor,
        sha256: Hash,
        reason: Option<String>,
    ) -> Result<Vec<u8>, Error> {
        let bytes = self
            .database
            .read(|sql| find(sql, sha256))?
            .ok_or(Error::NotFound("payload in the store"))?;
        let read = Draft::new(EventCode::AUDIT_PAYLOAD_ACCESSED).with("sha256", sha256.to_string());
        self.record(actor, ("payload", &sha256.to_string()), Draft { reason, ..read })
            .map(|()| bytes)
    }
}

pub(crate) fn find(sql: &mut dyn Sql, sha256: Hash) -> Result<Option<Vec<u8>>, Error> {
    sql.one("SELECT bytes FROM payloads WHERE sha256 = ?1", params![&sha256], |row| {
        check(sha256, row.bytes(0)?).map(Vec::from)
    })
}

pub(crate) fn check(sha256: Hash, bytes: &[u8]) -> Result<&[u8], Error> {
    match Hash::of(bytes) == sha256 {
        true => Ok(bytes),
        false => Err(Error::Tampered(format!("payload {sha256} was altered"))),
    }
}
