//! The one delivery loop. An agent's destinations, and a store's destinations, mirrors and webhook,
//! each run it with a cursor of their own.

mod batch_sizer;
mod destination;
mod external;
mod failure;
mod otlp;
mod outage;
mod syslog;

use std::time::Duration;

pub use batch_sizer::BatchSizer;
pub use destination::{Destination, DestinationKind};
pub use external::ExternalTarget;
pub use failure::{DeliveryFailure, FailureKind};
use labtap_protocols::audit::Draft;
use outage::Outage;
pub use outage::skip_event;
use tokio_util::sync::CancellationToken;

use crate::net::Backoff;

const MAX_RETRY_WAIT: Duration = Duration::from_secs(15);

/// The longest `Retry-After` that is obeyed.
const MAX_RETRY_AFTER: Duration = Duration::from_mins(15);

/// After catching up, wait this long before the next batch. Otherwise a busy link would cause one
/// request for each event.
pub const BATCH_DELAY: Duration = Duration::from_millis(50);

/// An outage becomes an event once it has lasted this long.
pub const OUTAGE_THRESHOLD: Duration = Duration::from_mins(1);

/// Sends events to one destination, and keeps that destination's cursor.
pub trait Deliverer: Send {
    /// Sends one batch, if there is one, and says how long to pause before the next.
    fn send_next(
        &mut self,
    ) -> impl Future<Output = Result<Option<Duration>, DeliveryFailure>> + Send;

    /// Returns when there may be more to send.
    fn wait_for_events(&mut self) -> impl Future<Output = ()> + Send;

    /// Returns when an operator has acted on a failure, so that the retry can start at once.
    fn wait_for_operator(&mut self) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }

    /// Receives the result of an attempt, and any event that must be recorded about it.
    fn report(
        &mut self,
        failure: Option<&DeliveryFailure>,
        event: Option<Draft>,
    ) -> impl Future<Output = ()> + Send;

    /// How long an outage lasts before it becomes an event.
    fn outage_threshold(&self) -> Duration {
        OUTAGE_THRESHOLD
    }
}

/// Runs the delivery loop. `stop` ends it at once. After `finish`, it ends when everything is sent
/// or an attempt fails.
pub async fn run(
    mut deliverer: impl Deliverer,
    finish: CancellationToken,
    stop: CancellationToken,
) {
    let mut backoff = Backoff::up_to(MAX_RETRY_WAIT);
    let mut outage = None::<Outage>;
    let deliver = async {
        loop {
            let is_finishing = finish.is_cancelled();
            match deliverer.send_next().await {
                Ok(None) | Err(_) if is_finishing => return,
                Ok(None) if outage.is_none() => {
                    _ = finish.run_until_cancelled(deliverer.wait_for_events()).await
                }
                Ok(pause) => {
                    backoff.reset();
                    deliverer.report(None, outage.take().and_then(Outage::end)).await;
                    if let Some(pause) = pause.filter(|pause| !pause.is_zero()) {
                        finish.run_until_cancelled(tokio::time::sleep(pause)).await;
                    }
                }
                Err(failure) => {
                    let event = outage
                        .get_or_insert_with(Outage::new)
                        .add(&failure, deliverer.outage_threshold());
                    deliverer.report(Some(&failure), event).await;
                    let asked = failure.retry_after.unwrap_or_default().min(MAX_RETRY_AFTER);
                    let pause = tokio::time::timeout(
                        backoff.wait().max(asked),
                        deliverer.wait_for_operator(),
                    );
                    if finish.run_until_cancelled(pause).await.is_none() {
                        return;
                    }
                }
            }
        }
    };
    stop.run_until_cancelled(deliver).await;
}
