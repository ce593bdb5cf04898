//! What one destination reports about itself.

use std::sync::Mutex;
use std::time::Duration;

use jiff::Timestamp;
use labtap_common::delivery::{DeliveryFailure, Destination};
use labtap_common::lock;
use labtap_protocols::audit::Head;

use super::status::DestinationStatus;
use crate::Error;
use crate::outbox::{OutboxClock, Reader};

pub(crate) struct DestinationHealth {
    pub(super) destination: Destination,
    pub(super) state: Mutex<DestinationState>,
}

impl DestinationHealth {
    pub(crate) fn warn(&self, warnings: Vec<String>) {
        let id = &self.destination.id;
        let mut state = lock(&self.state);
        let named = |warning| format!("destination \"{id}\": {warning}");
        let warnings: Vec<_> = warnings.into_iter().map(named).collect();
        for warning in warnings.iter().filter(|warning| !state.warnings.contains(warning)) {
            tracing::warn!("{warning}");
        }
        state.warnings = warnings;
    }

    pub(crate) fn moved(&self, cursor: Option<Head>) {
        lock(&self.state).cursor = cursor;
    }

    pub(crate) fn delivered(&self) {
        let mut state = lock(&self.state);
        state.last_delivery = Some(Timestamp::now());
        state.failure = None;
    }

    /// Returns true if the cause differs from the last one.
    pub(crate) fn failed(&self, failure: &DeliveryFailure) -> bool {
        lock(&self.state)
            .failure
            .replace(failure.clone())
            .is_none_or(|last| last.cause != failure.cause)
    }

    pub(super) fn status(
        &self,
        outbox: Option<(&Reader, OutboxClock)>,
    ) -> Result<(DestinationStatus, Duration), Error> {
        let DestinationState { cursor, last_delivery, failure, .. } = lock(&self.state).clone();
        let held = failure.as_ref().and_then(DeliveryFailure::held_event);
        let error = failure.map(|failure| match held {
            Some(_) => {
                failure.cause
                    + "\n  help: fix the destination, or skip the event with `labtap skip`"
            }
            None => failure.cause,
        });
        let (backlog, waited) = outbox
            .map_or(Ok((0, Duration::ZERO)), |(reader, clock)| reader.backlog(cursor, clock))?;
        let id = self.destination.id.to_string();
        let url = self.destination.url.to_string();
        Ok((
            DestinationStatus {
                id,
                url,
                backlog,
                oldest_waiting_seconds: waited.as_secs(),
                last_delivery,
                error,
                held,
            },
            waited,
        ))
    }
}

#[derive(Clone)]
pub(super) struct DestinationState {
    pub(super) cursor: Option<Head>,
    pub(super) last_delivery: Option<Timestamp>,
    pub(super) failure: Option<DeliveryFailure>,
    pub(super) warnings: Vec<String>,
}
