//! How many events to send in one batch.

use std::time::Duration;

use labtap_protocols::formats::StoredEvent;

use super::{DeliveryFailure, FailureKind};

/// The largest batch for a target that is not a labtap store.
const MAX_EVENTS: usize = 250;

/// After this many batches in a row have gone through, the size may double again.
const REGROW_AFTER: u32 = 16;

/// How often a held event is sent again, in case the target has been fixed.
const HELD_RETRY: Duration = Duration::from_secs(15);

/// Shrinks the batch size when a target refuses a batch, and grows it again after successes.
pub struct BatchSizer {
    max_size: usize,
    size: usize,
    /// How many more events must go one at a time, to find the one that the target refuses.
    singles_left: usize,
    successes: u32,
}

impl Default for BatchSizer {
    fn default() -> Self {
        Self::up_to(MAX_EVENTS)
    }
}

impl BatchSizer {
    pub fn up_to(max_size: usize) -> Self {
        Self { max_size, size: max_size, singles_left: 0, successes: 0 }
    }

    /// The most events that the next batch may have.
    pub fn events(&self) -> usize {
        if self.singles_left > 0 { 1 } else { self.size }
    }

    pub fn record_success(&mut self) {
        self.singles_left = self.singles_left.saturating_sub(1);
        self.successes += 1;
        if self.successes >= REGROW_AFTER {
            self.size = self.max_size.min(self.size * 2);
            self.successes = 0;
        }
    }

    /// Halves the size, after a batch of this many events was too large.
    pub fn halve(&mut self, events: usize) {
        self.size = events.div_ceil(2);
        self.successes = 0;
    }

    /// Takes the result of sending `events` to a target that does not say which event it refuses.
    /// Returns true if they were delivered, and false if they must go again in smaller batches.
    pub fn record_result(
        &mut self,
        events: &[StoredEvent],
        sent: Result<(), DeliveryFailure>,
    ) -> Result<bool, DeliveryFailure> {
        let Err(failure) = sent else {
            self.record_success();
            return Ok(true);
        };
        match (failure.kind, events) {
            (FailureKind::Refused | FailureKind::Other | FailureKind::Held(_), _) | (_, []) => {
                return Err(failure);
            }
            (_, [event]) => {
                self.singles_left = self.singles_left.max(1);
                let stream = event.head.stream;
                let seq = event.head.seq;
                return Err(DeliveryFailure {
                    cause: format!("event seq {seq} of stream {stream} is held: {}", failure.cause),
                    kind: FailureKind::Held(event.head),
                    retry_after: Some(HELD_RETRY),
                });
            }
            (FailureKind::TooLarge, _) => self.halve(events.len()),
            (FailureKind::Content, _) => self.singles_left = events.len(),
        }
        Ok(false)
    }
}
