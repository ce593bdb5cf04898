//! How many events to send at once to a target that does not say which of them it refuses.

use std::time::Duration;

use labtap_protocols::formats::StoredEvent;

use super::{DeliveryFailure, FailureKind};

const MAX_EVENTS: usize = 250;

/// After this many batches in a row have gone through, the size may double again.
const REGROW_AFTER: u32 = 16;

/// A held event is offered again this seldom, in case the target has been mended.
const HELD_RETRY: Duration = Duration::from_secs(15);

pub struct BatchSizer {
    most: usize,
    /// How many events are yet to go one at a time, to find the one that is refused.
    singly: usize,
    successes: u32,
}

impl Default for BatchSizer {
    fn default() -> Self {
        Self { most: MAX_EVENTS, singly: 0, successes: 0 }
    }
}

impl BatchSizer {
    pub fn events(&self) -> usize {
        if self.singly > 0 { 1 } else { self.most }
    }

    /// Tells whether the events are delivered. If not, fewer are to be sent at once.
    pub fn settle(
        &mut self,
        events: &[StoredEvent],
        sent: Result<(), DeliveryFailure>,
    ) -> Result<bool, DeliveryFailure> {
        let Err(failure) = sent else {
            (self.singly, self.successes) = (self.singly.saturating_sub(1), self.successes + 1);
            if self.successes >= REGROW_AFTER {
                (self.most, self.successes) = (MAX_EVENTS.min(self.most * 2), 0);
            }
            return Ok(true);
        };
        match (failure.kind, events) {
            (FailureKind::Refused | FailureKind::Other | FailureKind::Held(_), _) | (_, []) => {
                return Err(failure);
            }
            (_, [event]) => {
                self.singly = self.singly.max(1);
                let (stream, seq) = (event.head.stream, event.head.seq);
                return Err(DeliveryFailure {
                    cause: format!("event seq {seq} of stream {stream} is held: {}", failure.cause),
                    kind: FailureKind::Held(event.head),
                    retry_after: Some(HELD_RETRY),
                });
            }
            (FailureKind::TooLarge, _) => {
                (self.most, self.successes) = (events.len().div_ceil(2), 0)
            }
            (FailureKind::Content, _) => self.singly = events.len(),
        }
        Ok(false)
    }
}
