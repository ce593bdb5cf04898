//! Limits how much noise each link may store in a day.
//!
//! Each link has an allowance that refills at a steady rate. Payloads may use only its upper half,
//! so that there is room for events that tell of the noise after its bytes are no longer kept.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use labtap_protocols::audit::{Draft, Payload};
use labtap_protocols::instrument::session::Entry;

use crate::outbox::{Gap, GapKind, Submission};

const MAX_ALLOWANCE: u64 = 64 << 20;
const REFILL_TIME: Duration = Duration::from_hours(24);

/// What an event takes from the allowance, apart from its payload.
const EVENT_BYTES: u64 = 1 << 10;

/// A payload that is cut keeps this much, which is enough to tell what the noise is.
const MIN_KEPT_BYTES: u64 = 256;

#[derive(Default)]
pub(super) struct NoiseCap(HashMap<String, Allowance>);

struct Allowance {
    spent: f64,
    refilled_at: Instant,
}

impl NoiseCap {
    /// Cuts or removes the noise that is over the link's limit, and returns the gap that this leaves.
    pub(super) fn apply(
        &mut self,
        submission: &mut Submission,
        quota: u64,
        now: Instant,
    ) -> Option<Gap> {
        const REASON: &str = "this link has passed its daily limit for bytes that are no message; check its protocol and line settings";
        if !submission.drafts().any(Draft::is_noise) {
            return None;
        }
        let size = MAX_ALLOWANCE.min(quota / 16);
        let new = Allowance { spent: 0.0, refilled_at: now };
        let allowance = self.0.entry(submission.scope.entity_id.clone()).or_insert(new);
        allowance.refill(size, now);
        let mut gap = Gap {
            commits: 1,
            ..Gap::new(GapKind::Noise, &submission.scope, REASON, submission.time)
        };
        submission.entries.retain_mut(|entry| {
            let Entry::Event(draft) = entry else { return true };
            let Some(payload) = draft.payload.clone().filter(|_| draft.is_noise()) else {
                return true;
            };
            let bytes = payload.bytes();
            let kept = allowance.spend(bytes.len() as u64, size).map(|kept| kept as usize);
            gap.bytes += bytes.len() - kept.unwrap_or(0);
            gap.events += usize::from(kept.is_none());
            if let Some(kept) = kept.filter(|kept| *kept < bytes.len()) {
                draft.payload = Some(Payload::new(bytes[..kept].into()));
                draft.context.set("payload_is_cut", true);
            }
            kept.is_some()
        });
        (gap.bytes > 0 || gap.events > 0).then_some(gap)
    }
}

impl Allowance {
    fn refill(&mut self, size: u64, now: Instant) {
        let waited = now - std::mem::replace(&mut self.refilled_at, now);
        self.spent = (self.spent - size as f64 * waited.div_duration_f64(REFILL_TIME)).max(0.0);
    }

    /// How much of a payload may be kept, or `None` if not even its event may.
    fn spend(&mut self, bytes: u64, size: u64) -> Option<u64> {
        let left = size.checked_sub(self.spent as u64 + EVENT_BYTES)?;
        let kept = left.saturating_sub(size / 2).max(MIN_KEPT_BYTES).min(bytes);
        self.spent += (EVENT_BYTES + kept) as f64;
        Some(kept)
    }
}
