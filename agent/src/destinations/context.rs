//! What every kind of destination needs for delivery.

use std::sync::Arc;
use std::time::Duration;

use labtap_common::delivery::{DeliveryFailure, Destination, OUTAGE_THRESHOLD};
use labtap_protocols::audit::{Draft, EventCode, Head, Scope};
use tokio::sync::watch;

use crate::health::{DestinationHealth, Health};
use crate::outbox::{FoldRule, Outbox, WriterState};
use crate::system::identity;

pub(crate) struct DestinationContext {
    pub(super) destination: Destination,
    pub(super) outbox: Outbox,
    pub(super) commits: watch::Receiver<WriterState>,
    pub(super) cursor: Option<Head>,
    pub(super) agent: Arc<Health>,
    pub(super) health: Arc<DestinationHealth>,
    pub(super) scope: Arc<Scope>,
    pub(super) is_failing: bool,
}

impl DestinationContext {
    /// Also adds the destination to the status.
    pub(crate) fn new(
        destination: &Destination,
        cursor: Option<Head>,
        outbox: &Outbox,
        agent: &Arc<Health>,
    ) -> Self {
        Self {
            destination: destination.clone(),
            outbox: outbox.clone(),
            commits: outbox.subscribe(),
            cursor,
            agent: agent.clone(),
            health: agent.add_destination(destination, cursor),
            scope: identity::scope("destination", &destination.id).into(),
            is_failing: false,
        }
    }

    pub(super) fn report(&mut self, failure: Option<&DeliveryFailure>, event: Option<Draft>) {
        let id = &self.destination.id;
        match (failure, std::mem::replace(&mut self.is_failing, failure.is_some())) {
            (Some(failure), _) if self.health.failed(failure) => {
                tracing::warn!("destination \"{id}\": {}", failure.cause);
            }
            (None, true) => tracing::info!("destination \"{id}\" takes events again"),
            _ => {}
        }
        if failure.is_none() {
            self.health.delivered();
        }
        if let Some(event) = event {
            let is_end = event.code == EventCode::AUDIT_DELIVERY_RESUMED;
            let rule = if is_end { FoldRule::Recovery } else { FoldRule::Routine };
            self.outbox.submitter.submit_folded(
                rule,
                &self.scope,
                event.with("url", self.destination.url.to_string()),
            );
        }
    }

    pub(super) fn outage_threshold(&self) -> Duration {
        OUTAGE_THRESHOLD.min(self.destination.max_backlog_age.0)
    }
}
