//! Gives a payload to an auditor, and records the read.

use labtap_protocols::audit::{Draft, EventCode, Hash};

use crate::database::payloads;
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;

impl Store {
    /// A payload's exact bytes. The read is on disk as an event before they are returned.
    pub fn payload(
        &self,
        actor: &Actor,
        sha256: Hash,
        reason: Option<String>,
    ) -> Result<Vec<u8>, Error> {
        let bytes = self
            .database
            .read(|sql| payloads::find(sql, sha256))?
            .ok_or(Error::NotFound("payload in the store"))?;
        let read = Draft::new(EventCode::AUDIT_PAYLOAD_ACCESSED).with("sha256", sha256.to_string());
        self.record(actor, ("payload", &sha256.to_string()), Draft { reason, ..read })
            .map(|()| bytes)
    }
}
