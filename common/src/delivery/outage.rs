//! The events that record an outage, a held event and a skipped one.

use std::time::{Duration, Instant};

use labtap_protocols::audit::{Draft, EventCode, Head};

use super::DeliveryFailure;

/// A run of failed attempts with no success between them.
pub(super) struct Outage {
    started: Instant,
    attempts: u64,
    is_recorded: bool,
    held: Option<Head>,
}

impl Outage {
    pub(super) fn new() -> Self {
        Self { started: Instant::now(), attempts: 0, is_recorded: false, held: None }
    }

    pub(super) fn add(
        &mut self,
        failure: &DeliveryFailure,
        outage_threshold: Duration,
    ) -> Option<Draft> {
        self.attempts += 1;
        let draft = match failure.held_event().filter(|held| self.held != Some(*held)) {
            Some(held) => {
                self.held = Some(held);
                with_held_event(Draft::new(EventCode::AUDIT_DELIVERY_HELD), held)
            }
            None if !self.is_recorded && self.started.elapsed() >= outage_threshold => {
                Draft::new(EventCode::AUDIT_DELIVERY_FAILED)
            }
            None => return None,
        };
        self.is_recorded = true;
        Some(draft.because(&failure.cause))
    }

    pub(super) fn end(self) -> Option<Draft> {
        let resumed = Draft::new(EventCode::AUDIT_DELIVERY_RESUMED)
            .with("seconds", self.started.elapsed().as_secs())
            .with("count", self.attempts);
        self.is_recorded.then_some(resumed)
    }
}

/// The event that records that an operator skipped a held event.
pub fn skip_event(held: Head, user: &str, reason: &str) -> Draft {
    with_held_event(Draft::new(EventCode::AUDIT_DELIVERY_SKIPPED), held).by(user).because(reason)
}

fn with_held_event(draft: Draft, event: Head) -> Draft {
    draft
        .with("event_stream", event.stream.to_string())
        .with("event_seq", event.seq.0)
        .with("event_hash", event.hash.to_string())
}
