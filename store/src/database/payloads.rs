//! Payloads: the original messages that agents forward. They contain patient data.

use labtap_protocols::audit::Hash;

use super::{Sql, params};
use crate::error::Error;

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
