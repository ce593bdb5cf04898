//! What a purge leaves: a placeholder with each event's place and hash, and one event that declares
//! the purge.
//!
//! A purged line is gone, so its `prev` can no longer prove the line before it. The purge's digest
//! proves it instead.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Hash, Seq, StreamId};

/// The line that replaces a purged event in an export. It has no `prev`, so it cannot be read as an
/// event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placeholder {
    pub stream: StreamId,
    pub seq: Seq,
    /// The hash of the event before.
    pub after: Hash,
    pub hash: Hash,
    pub purged_by: Uuid,
}

/// The count and running hash of one purge's placeholders, in the order of an export.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
pub struct PurgeDigest {
    pub record_count: u64,
    pub digest: Hash,
}

/// What an `AUDIT_PURGE_EXECUTED` says in its context.
#[derive(Clone, Debug, Deserialize)]
pub struct PurgeDeclaration {
    pub purge_id: Uuid,
    #[serde(flatten)]
    pub digest: PurgeDigest,
    /// The store's signature of [`PurgeDigest::statement`].
    pub signature: String,
}

impl Placeholder {
    pub fn line(&self) -> Vec<u8> {
        serde_json::json!(self).to_string().into()
    }
}

impl PurgeDigest {
    pub fn add(&mut self, purged: &Placeholder) {
        self.record_count += 1;
        self.digest = Hash::of(&[&self.digest.0[..], &purged.line()].concat());
    }

    /// What the store signs.
    pub fn statement(&self) -> String {
        format!("labtap-purge {} {}", self.record_count, self.digest)
    }
}

impl PurgeDeclaration {
    pub(super) fn find(line: &[u8]) -> Option<Self> {
        #[derive(Deserialize)]
        struct Event {
            context: PurgeDeclaration,
        }
        memchr::memmem::find(line, br#""event":"AUDIT_PURGE_EXECUTED""#)?;
        serde_json::from_slice(line).ok().map(|event: Event| event.context)
    }
}
