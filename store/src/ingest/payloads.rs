//! Stores the payloads that agents forward.

use labtap_protocols::delivery::receipt::read_payload_batch;

use crate::database::{Sql, params};
use crate::error::{Error, RequestError};
use crate::handle::Store;

impl Store {
    /// Stores all of a payload batch or none of it, and returns the number of payloads.
    pub(crate) fn store_payloads(&self, batch: &[u8]) -> Result<usize, Error> {
        let mut payloads = read_payload_batch(batch)
            .map_err(|problem| RequestError::MalformedPayloadBatch(problem.into()))?;
        // Always insert in the same order, so that two batches with the same payloads cannot
        // deadlock.
        payloads.sort_unstable_by_key(|(sha256, _)| sha256.0);
        let insert = "INSERT INTO payloads VALUES (?1, ?2) ON CONFLICT DO NOTHING";
        let insert_all = |sql: &mut dyn Sql| {
            payloads.iter().try_for_each(|(sha256, bytes)| {
                sql.execute(insert, params![sha256, *bytes]).map(drop)
            })
        };
        self.write_stats.time(|| self.database.write(insert_all)).map(|()| payloads.len())
    }
}
