//! The one delivery loop. An agent's destinations, and a store's destinations, mirrors and webhook,
//! each run it with a cursor of their own.

mod destination;
mod otlp;
mod portion;
mod syslog;

use std::time::{Duration, Instant};

pub use destination::{Destination, Kind};
use labtap_protocols::audit::{Draft, EventCode, Head};
use labtap_protocols::formats::StoredEvent;
pub use portion::Portion;
use tokio_util::sync::CancellationToken;

use crate::net::Backoff;
use crate::net::http::Unusable;

const MAX_RETRY_WAIT: Duration = Duration::from_secs(15);

/// The longest `Retry-After` that is obeyed.
const MAX_ASKED_WAIT: Duration = Duration::from_mins(15);

/// After catching up, wait this long before the next batch, so that a busy link is not answered
/// with a request for each event.
pub const LINGER: Duration = Duration::from_millis(50);

/// An outage becomes an event once it has lasted this long.
pub const OUTAGE: Duration = Duration::from_mins(1);

/// One way out, with its cursor.
pub trait Route: Send {
    /// Sends one batch, if there is one, and says how long to pause before the next.
    fn attempt(&mut self) -> impl Future<Output = Result<Option<Duration>, Failure>> + Send;

    /// Ends when there may be more to send.
    fn news(&mut self) -> impl Future<Output = ()> + Send;

    /// Ends if an operator has done something about a failure, so that the retry need not wait.
    fn remedy(&mut self) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }

    /// Takes how an attempt ended, and any event that this calls for.
    fn report(
        &mut self,
        failure: Option<&Failure>,
        event: Option<Draft>,
    ) -> impl Future<Output = ()> + Send;

    /// How long an outage lasts before it becomes an event.
    fn patience(&self) -> Duration {
        OUTAGE
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Failure {
    pub cause: String,
    pub blame: Blame,
    pub retry_after: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    /// The target, the way there or our own side: any batch would have failed.
    Route,
    Size,
    /// Something in the batch.
    Content,
    /// This event, which is held until the target takes it or an operator skips it.
    Event(Head),
}

impl Failure {
    pub fn new(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), blame: Blame::Route, retry_after: None }
    }

    pub fn blaming(self, blame: Blame) -> Self {
        Self { blame, ..self }
    }

    pub fn held(&self) -> Option<Head> {
        if let Blame::Event(head) = self.blame { Some(head) } else { None }
    }
}

impl From<Unusable> for Failure {
    fn from((key, problem): Unusable) -> Self {
        Self::new(format!("{key}: {problem}"))
    }
}

/// Delivers until `stop`, or after `finish` until it has caught up or fails.
pub async fn run(mut route: impl Route, finish: CancellationToken, stop: CancellationToken) {
    let (mut backoff, mut outage) = (Backoff::up_to(MAX_RETRY_WAIT), None::<Outage>);
    let deliver = async {
        loop {
            let is_finishing = finish.is_cancelled();
            match route.attempt().await {
                Ok(None) | Err(_) if is_finishing => return,
                Ok(None) if outage.is_none() => _ = finish.run_until_cancelled(route.news()).await,
                Ok(pause) => {
                    backoff.reset();
                    route.report(None, outage.take().and_then(Outage::end)).await;
                    if let Some(pause) = pause.filter(|pause| !pause.is_zero()) {
                        finish.run_until_cancelled(tokio::time::sleep(pause)).await;
                    }
                }
                Err(failure) => {
                    let event =
                        outage.get_or_insert_with(Outage::new).add(&failure, route.patience());
                    route.report(Some(&failure), event).await;
                    let asked = failure.retry_after.unwrap_or_default().min(MAX_ASKED_WAIT);
                    let pause = tokio::time::timeout(backoff.wait().max(asked), route.remedy());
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

    fn add(&mut self, failure: &Failure, patience: Duration) -> Option<Draft> {
        self.attempts += 1;
        let draft = match failure.held().filter(|held| self.held.replace(*held) != Some(*held)) {
            Some(held) => naming(Draft::new(EventCode::AUDIT_DELIVERY_HELD), held),
            None if !self.is_recorded && self.started.elapsed() >= patience => {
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
    naming(Draft::new(EventCode::AUDIT_DELIVERY_SKIPPED), held).by(user).because(reason)
}

fn naming(draft: Draft, event: Head) -> Draft {
    draft
        .with("event_stream", event.stream.to_string())
        .with("event_seq", event.seq.0)
        .with("event_hash", event.hash.to_string())
}

/// A destination that is not a labtap store.
pub struct Outside(Sink);

enum Sink {
    Otlp(Box<otlp::Collector>),
    Syslog(Box<syslog::Receiver>),
}

impl Outside {
    pub fn new(destination: &Destination) -> Option<Self> {
        let destination = destination.clone();
        Some(Self(match destination.kind {
            Kind::Store => return None,
            Kind::Otlp => Sink::Otlp(otlp::Collector::new(destination).into()),
            Kind::Syslog => Sink::Syslog(syslog::Receiver::new(destination).into()),
        }))
    }

    pub async fn send(&mut self, events: &[StoredEvent]) -> Result<(), Failure> {
        match &mut self.0 {
            Sink::Otlp(collector) => collector.send(events).await,
            Sink::Syslog(receiver) => receiver.send(events).await,
        }
    }

    /// Whether it has something to send again, even with no new events.
    pub fn is_owing(&self) -> bool {
        matches!(&self.0, Sink::Syslog(receiver) if receiver.is_owing())
    }

    /// Ends when an idle connection breaks.
    pub async fn broken(&mut self) {
        match &mut self.0 {
            Sink::Otlp(_) => std::future::pending().await,
            Sink::Syslog(receiver) => drop(receiver.broken().await),
        }
    }

    /// Reaches the target, and delivers nothing.
    pub async fn greet(&mut self) -> Result<(), Failure> {
        self.send(&[]).await
    }
}
