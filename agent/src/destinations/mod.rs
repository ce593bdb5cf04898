//! Destinations. Each has its own thread and cursor, so one that is down does not delay the others.

pub(crate) mod backlog_file;
mod external;
mod heartbeat;
#[cfg(test)]
mod model;
mod state;
mod store;
mod store_client;

use std::sync::Arc;
use std::time::Duration;

use labtap_common::delivery::{
    self, DeliveryFailure, Destination, ExternalTarget, FailureKind, OUTAGE_THRESHOLD,
};
use labtap_protocols::audit::{Draft, EventCode, Head, Scope};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::health::{DestinationHealth, Health};
use crate::outbox::{FoldRule, Outbox, Submission, WriterState};
use crate::system::identity;
use crate::system::task::Task;
use crate::{Config, Error};

/// What every kind of destination needs for delivery.
pub(crate) struct DestinationContext {
    destination: Destination,
    outbox: Outbox,
    commits: watch::Receiver<WriterState>,
    cursor: Option<Head>,
    agent: Arc<Health>,
    health: Arc<DestinationHealth>,
    scope: Arc<Scope>,
    is_failing: bool,
}

impl DestinationContext {
    /// Also adds the destination to the status.
    pub(crate) async fn new(
        destination: &Destination,
        outbox: &Outbox,
        agent: &Arc<Health>,
    ) -> Self {
        let cursor = outbox.cursor(&destination.id).await;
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

    pub(crate) fn deliver(
        self,
        config: &Config,
        finish: CancellationToken,
        stop: CancellationToken,
    ) -> Task {
        match ExternalTarget::new(&self.destination) {
            Some(target) => Box::pin(delivery::run(
                external::ExternalDeliverer::new(self, target),
                finish,
                stop,
            )),
            None => Box::pin(delivery::run(store::StoreDeliverer::new(self, config), finish, stop)),
        }
    }

    fn report(&mut self, failure: Option<&DeliveryFailure>, event: Option<Draft>) {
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
            self.outbox.submit_folded(
                rule,
                &self.scope,
                event.with("url", self.destination.url.to_string()),
            );
        }
    }

    fn outage_threshold(&self) -> Duration {
        OUTAGE_THRESHOLD.min(self.destination.max_backlog_age.0)
    }
}

/// An operator's request to skip the event that a destination refuses.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SkipRequest {
    pub(crate) destination: String,
    pub(crate) user: String,
    pub(crate) reason: String,
}

impl SkipRequest {
    /// Delivery must be stopped first, so that nothing else moves the cursor.
    pub(crate) async fn apply(&self, outbox: &Outbox, health: &Health) -> Result<String, Error> {
        let id = &self.destination;
        let held = health.held_event(id).ok_or_else(|| Error::NoHeldEvent(id.clone()))?;
        let scope = identity::scope("destination", id);
        let event = delivery::skipped(held, &self.user, &self.reason);
        outbox.commit_or_error(Submission::event(&scope.into(), event)).await?;
        outbox.move_cursor(id, held).await;
        outbox.save_cursors().await?;
        Ok(format!("skipped seq {} of stream {}, which stays in the outbox", held.seq, held.stream))
    }
}

/// What `doctor` learns by contacting a destination, without delivering any event.
pub(crate) struct ConnectionCheck {
    pub(crate) credential: Option<Result<String, String>>,
    /// How far our clock is ahead of the destination's.
    pub(crate) skew_seconds: Option<i64>,
    pub(crate) warnings: Vec<String>,
}

/// Fails if the destination cannot be reached, or TLS fails.
pub(crate) async fn check_connection(destination: &Destination) -> Result<ConnectionCheck, String> {
    let Some(mut target) = ExternalTarget::new(destination) else {
        return store_client::StoreClient::new(destination.clone()).check_connection().await;
    };
    let credential = match target.check_connection().await {
        Ok(()) => destination.token().ok().flatten().map(|_| Ok("accepted".into())),
        Err(failure) if failure.kind == FailureKind::Other => return Err(failure.cause),
        Err(refusal) => Some(Err(refusal.cause)),
    };
    Ok(ConnectionCheck {
        credential,
        skew_seconds: None,
        warnings: destination.http_target().expiring().collect(),
    })
}
