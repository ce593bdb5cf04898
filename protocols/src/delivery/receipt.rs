//! The store's replies to a batch of events, and the format of a payload batch.

use serde::{Deserialize, Serialize};

use crate::audit::{Hash, Head, Seq};

/// The most that a store takes in one batch, after decompression.
pub const MAX_BATCH_BYTES: usize = 16 << 20;

/// The size limit of a payload batch. The largest message fits.
pub const MAX_PAYLOAD_BATCH_BYTES: usize = 20 << 20;

/// What comes before a payload in a payload batch: its hash, and its length in eight bytes.
pub fn payload_header(sha256: Hash, length: usize) -> Vec<u8> {
    [&sha256.0[..], &(length as u64).to_be_bytes()].concat()
}

/// Reads a payload batch, and checks each payload against its hash.
pub fn read_payload_batch(mut payload_batch: &[u8]) -> Result<Vec<(Hash, &[u8])>, &'static str> {
    let mut payloads = Vec::new();
    while !payload_batch.is_empty() {
        let mut next = || {
            let (sha256, rest) = payload_batch.split_first_chunk()?;
            let (length, rest) = rest.split_first_chunk()?;
            let payload;
            (payload, payload_batch) =
                rest.split_at_checked(u64::from_be_bytes(*length).try_into().ok()?)?;
            Some((Hash(*sha256), payload))
        };
        let (sha256, payload) = next().ok_or("a payload is cut short")?;
        if Hash::of(payload) != sha256 {
            return Err("a payload does not match its hash");
        }
        payloads.push((sha256, payload));
    }
    Ok(payloads)
}

/// The body of a 200: the store's head, after a durable commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    #[serde(flatten)]
    pub head: Head,
    /// The last line of the batch that the store already had, if the store's head is past that
    /// line.
    ///
    /// A restored or cloned agent cannot match the head. This tells it which of its events did
    /// arrive, so that it does not chain them a second time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub common: Option<CommonEvent>,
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
pub struct CommonEvent {
    pub seq: Seq,
    pub hash: Hash,
}
