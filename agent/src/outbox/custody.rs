//! Who else has a copy of some data. That decides whether the outbox may refuse or remove it.

use labtap_protocols::audit::Draft;

use crate::config::PayloadPolicy;

/// Who else has the data in a submission.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Custody {
    /// It is the agent's event about itself. The quota never refuses it.
    AgentEvent,
    /// Its sender or receiver has it too.
    Copy,
    /// Its source has it, and retries until it is stored. So a failed commit leaves no gap.
    Retried,
    /// After the ACK, ours is the only copy. The quota never removes its payloads, unless they are
    /// noise, which gets no ACK.
    OnlyCopy,
}

/// Who else has a stored payload. The number is stored, in the column `only_copy`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PayloadCustody {
    /// The sender or the LIS has it too, so the quota may remove it.
    Copy = 0,
    /// No one else has it. Only its retention period removes it.
    OnlyCopy = 1,
    /// No one else has it until its event is delivered. After that a store has it too.
    OnlyCopyUntilForwarded = 2,
}

impl PayloadCustody {
    pub(super) fn new(submission: Custody, draft: &Draft, policy: PayloadPolicy) -> Self {
        match (submission, policy) {
            _ if draft.is_noise() => Self::Copy,
            (Custody::OnlyCopy, PayloadPolicy::Forward) => Self::OnlyCopyUntilForwarded,
            (Custody::OnlyCopy, PayloadPolicy::Local | PayloadPolicy::None) => Self::OnlyCopy,
            (Custody::AgentEvent | Custody::Copy | Custody::Retried, _) => Self::Copy,
        }
    }
}
