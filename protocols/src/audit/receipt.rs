//! What the store answers to a batch.

use serde::{Deserialize, Serialize};

use super::{Hash, Head, Seq};

/// The most that a store takes in one batch, after decompression.
pub const MAX_BATCH_BYTES: usize = 16 << 20;

/// The body of a 200: the store's head, after a durable commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    #[serde(flatten)]
    pub head: Head,
    /// The batch's last line that the store already held, where the head lies beyond it.
    ///
    /// A restored or cloned agent cannot match the head. This tells it which of its events did
    /// arrive, so that it does not chain them a second time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub common: Option<Position>,
}

/// The body of a 409.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conflict {
    pub error: ConflictKind,
    #[serde(flatten)]
    pub store: Receipt,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ConflictKind {
    /// The batch starts past the store's head.
    Gap,
    /// The batch disagrees with what the store holds.
    Fork,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub seq: Seq,
    pub hash: Hash,
}
