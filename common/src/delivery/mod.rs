//! The one delivery loop. An agent's destinations, and a store's destinations, mirrors and webhook,
//! each run it with a cursor of their own.

mod batch_sizer;
mod destination;
mod otlp;
mod syslog;

use std::time::{Duration, Instant};

pub use batch_sizer::BatchSizer;
pub use destination::{Destination, DestinationKind};
use labtap_protocols::audit::{Draft, EventCode, Head};
use labtap_protocols::formats::StoredEvent;
use tokio_util::sync::CancellationToken;

use crate::net::Backoff;
use crate::net::http::UnusableSetting;

const MAX_RETRY_WAIT: Duration = Duration::from_secs(15);

/// The longest `Retry-After` that is obeyed.
const MAX_RETRY_AFTER: Duration = Duration::from_mins(15);

/// After catching up, wait this long before the next batch, so that a busy link is not answered
/// with a request for each event.
pub const LINGER: Duration = Duration::from_millis(50);

/// An outage becomes an event once it has lasted this long.
pub const OUTAGE_THRESHOLD: Duration = Duration::from_mins(1);

/// One way out, with its cursor.
pub trait Deliverer: Send {
    /// Sends one batch, if there is one, and says how long to pause before the next.
    fn send_next(
        &mut self,
    ) -> impl Future<Output = Result<Option<Duration>, DeliveryFailure>> + Send;

    /// Ends when there may be more to send.
    fn wait_for_events(&mut self) -> impl Future<Output = ()> + Send;

    /// Ends if an operator has done something about a failure, so that the retry need not wait.
    fn wait_for_operator(&mut self) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }

    /// Takes how an attempt ended, and any event that this calls for.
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

#[derive(Clone, Debug, PartialEq)]
pub struct DeliveryFailure {
    pub cause: String,
    pub kind: FailureKind,
    pub retry_after: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureKind {
    /// The server answered, and would have refused any batch: a wrong token or address, say.
    Refused,
    /// The server answered that the batch is too large.
    TooLarge,
    /// The server refused something in the batch, and did not say which event.
    Content,
    /// The server refused this event. It is held until the server takes it or an operator skips it.
    Held(Head),
    /// No usable answer came, or the batch could not be read or sent.
    Other,
}

impl DeliveryFailure {
    pub fn new(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), kind: FailureKind::Other, retry_after: None }
    }

    pub fn with_kind(self, kind: FailureKind) -> Self {
        Self { kind, ..self }
    }

    pub fn held_event(&self) -> Option<Head> {
        if let FailureKind::Held(head) = self.kind { Some(head) } else { None }
    }
}

impl From<UnusableSetting> for DeliveryFailure {
    fn from((key, problem): UnusableSetting) -> Self {
        Self::new(format!("{key}: {problem}"))
    }
}

/// Delivers until `stop`, or after `finish` until it has caught up or fails.
pub async fn run(
    mut deliverer: impl Deliverer,
    finish: CancellationToken,
    stop: CancellationToken,
) {
    let (mut backoff, mut outage) = (Backoff::up_to(MAX_RETRY_WAIT), None::<Outage>);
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

struct Outage {
    started: Instant,
    attempts: u64,
    is_recorded: bool,
    held: Option<Head>,
}

impl Outage {
    fn new() -> Self {
        Self { started: Instant::now(), attempts: 0, is_recorded: false, held: None }
    }

    fn add(&mut self, failure: &DeliveryFailure, outage_threshold: Duration) -> Option<Draft> {
        self.attempts += 1;
        let draft =
            match failure.held_event().filter(|held| self.held.replace(*held) != Some(*held)) {
                Some(held) => with_held_event(Draft::new(EventCode::AUDIT_DELIVERY_HELD), held),
                None if !self.is_recorded && self.started.elapsed() >= outage_threshold => {
                    Draft::new(EventCode::AUDIT_DELIVERY_FAILED)
                }
                None => return None,
            };
        self.is_recorded = true;
        Some(draft.because(&failure.cause))
    }

    fn end(self) -> Option<Draft> {
        let resumed = Draft::new(EventCode::AUDIT_DELIVERY_RESUMED)
            .with("seconds", self.started.elapsed().as_secs())
            .with("count", self.attempts);
        self.is_recorded.then_some(resumed)
    }
}

/// The event for an operator's passing over a held one.
pub fn skipped(held: Head, user: &str, reason: &str) -> Draft {
    with_held_event(Draft::new(EventCode::AUDIT_DELIVERY_SKIPPED), held).by(user).because(reason)
}

fn with_held_event(draft: Draft, event: Head) -> Draft {
    draft
        .with("event_stream", event.stream.to_string())
        .with("event_seq", event.seq.0)
        .with("event_hash", event.hash.to_string())
}

/// A destination that is not a labtap store.
pub struct ExternalTarget(ExternalClient);

enum ExternalClient {
    Otlp(Box<otlp::OtlpClient>),
    Syslog(Box<syslog::SyslogClient>),
}

impl ExternalTarget {
    pub fn new(destination: &Destination) -> Option<Self> {
        let destination = destination.clone();
        Some(Self(match destination.kind {
            DestinationKind::Store => return None,
            DestinationKind::Otlp => {
                ExternalClient::Otlp(otlp::OtlpClient::new(destination).into())
            }
            DestinationKind::Syslog => {
                ExternalClient::Syslog(syslog::SyslogClient::new(destination).into())
            }
        }))
    }

    pub async fn send(&mut self, events: &[StoredEvent]) -> Result<(), DeliveryFailure> {
        match &mut self.0 {
            ExternalClient::Otlp(collector) => collector.send(events).await,
            ExternalClient::Syslog(receiver) => receiver.send(events).await,
        }
    }

    /// Whether it has something to send again, even with no new events.
    pub fn has_resend(&self) -> bool {
        matches!(&self.0, ExternalClient::Syslog(receiver) if receiver.has_resend())
    }

    /// Ends when an idle connection breaks.
    pub async fn broken(&mut self) {
        match &mut self.0 {
            ExternalClient::Otlp(_) => std::future::pending().await,
            ExternalClient::Syslog(receiver) => drop(receiver.wait_for_disconnect().await),
        }
    }

    /// Reaches the target, and delivers nothing.
    pub async fn check_connection(&mut self) -> Result<(), DeliveryFailure> {
        self.send(&[]).await
    }
}
