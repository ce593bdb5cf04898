//! Keeps one source from taking the room that another needs.
//!
//! Any source may fill the outbox up to its last fifth, the reserve. That is divided into equal
//! shares, one for each source. What a source stores there counts against its share until it is
//! delivered. An only copy counts until the outbox shrinks again.

use std::collections::BTreeMap;

use labtap_protocols::audit::Scope;
use labtap_protocols::instrument::session::Entry;
use serde::{Deserialize, Serialize};

use super::Submission;
use super::custody::PayloadCustody;
use super::file::PAGE_BYTES;
use crate::config::PayloadPolicy;

pub(super) const NOTE: &str = "outbox.reserve";

/// What an event takes in the outbox at most, apart from its context.
pub(super) const EVENT_BYTES: usize = 1500;

/// Where the reserve starts, in an outbox that may grow to `limit`.
pub(super) fn reserve_start(limit: u64) -> u64 {
    limit / 5 * 4
}

/// The room that a submission takes.
#[derive(Clone, Copy, Default)]
pub(super) struct Cost {
    pub(super) total: u64,
    /// The part that delivery does not free.
    only_copies: u64,
}

/// What each source has in the reserve.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Reserve(BTreeMap<String, Share>);

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Share {
    only_copies: u64,
    /// Bytes that are free once the position `through` is delivered.
    older: u64,
    through: u64,
    /// Bytes that were stored after those.
    newer: u64,
}

impl Cost {
    pub(super) fn of(submission: &Submission, payloads: PayloadPolicy) -> Self {
        let keeps_text = payloads != PayloadPolicy::None;
        // A row may leave up to half of its page empty.
        let row = |bytes: usize| if keeps_text { bytes + bytes.min(PAGE_BYTES) } else { 0 };
        let (mut total, mut only_copies, mut last_payload) = (0, 0, None);
        for entry in &submission.entries {
            match entry {
                Entry::Event(draft) => {
                    total += EVENT_BYTES + draft.context.memory();
                    let Some(payload) = &draft.payload else { continue };
                    if last_payload.replace(payload.sha256()) == last_payload {
                        continue;
                    }
                    let bytes = payload.bytes().len();
                    total += row(bytes);
                    if keeps_text
                        && PayloadCustody::new(submission.custody, draft, payloads)
                            == PayloadCustody::OnlyCopy
                    {
                        only_copies += bytes;
                    }
                }
                Entry::SaveUnfinished { text, .. } => total += row(text.len()),
                Entry::DropUnfinished { .. } => {}
            }
        }
        Self { total: total as u64, only_copies: only_copies as u64 }
    }
}

impl Reserve {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn total(&self) -> u64 {
        self.0.values().map(Share::total).sum()
    }

    pub(super) fn used_by(&self, source: &Scope) -> u64 {
        self.0.get(&key(source)).map_or(0, Share::total)
    }

    /// Counts the `bytes` of a cost that lie in the reserve.
    pub(super) fn charge(&mut self, source: &Scope, cost: Cost, bytes: u64) {
        let share = self.0.entry(key(source)).or_default();
        let only_copies = cost.only_copies.min(bytes);
        share.only_copies += only_copies;
        share.newer += bytes - only_copies;
    }

    /// Gives back what is now free. `used` is how much of the reserve is in use.
    pub(super) fn update(&mut self, used: u64, delivered: u64, newest: u64) {
        let only_copies: u64 = self.0.values().map(|share| share.only_copies).sum();
        for share in self.0.values_mut() {
            if only_copies > used {
                share.only_copies = (u128::from(share.only_copies) * u128::from(used)
                    / u128::from(only_copies)) as u64;
            }
            if share.through <= delivered {
                share.older = if newest <= delivered { 0 } else { share.newer };
                share.newer = 0;
                share.through = if share.older > 0 { newest } else { 0 };
            }
        }
        self.0.retain(|_, share| used > 0 && share.total() > 0);
    }
}

impl Share {
    fn total(&self) -> u64 {
        self.only_copies + self.older + self.newer
    }
}

fn key(source: &Scope) -> String {
    format!("{} {}", source.entity_type, source.entity_id)
}
