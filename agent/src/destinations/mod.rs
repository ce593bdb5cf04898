//! Destinations: each has a thread and a cursor of its own, so one that is down holds up no other.

mod courier;
mod heartbeat;
mod store;

use std::sync::Arc;
use std::time::{Duration, Instant};

use courier::{Courier, Failure, Reply, Step};
use labtap_protocols::audit::{Draft, EventCode, Host, Scope};
use labtap_protocols::session::Outcome;
pub(crate) use store::check;
use tokio::time::{sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::Error;
use crate::backoff::Backoff;
use crate::config::{Config, Destination, Payloads};
use crate::health::{DestinationHealth, Health};
use crate::outbox::{Batch, Notice, Outbox};

const MAX_RETRY_WAIT: Duration = Duration::from_secs(15);

/// The longest `Retry-After` that is obeyed.
const MAX_ASKED_WAIT: Duration = Duration::from_mins(15);

/// After catching up, wait this long before the next batch, so that a busy link is not answered
/// with a request for each event.
const LINGER: Duration = Duration::from_millis(50);

/// An outage becomes an event once it has lasted this long.
const OUTAGE: Duration = Duration::from_mins(1);

const PARCEL_BYTES: usize = 1 << 20;

pub(crate) struct Delivery {
    destination: Destination,
    outbox: Outbox,
    host: Host,
    payloads: Payloads,
    agent: Arc<Health>,
    /// When the next heartbeat is due. The first follows the first delivery, if that is sooner.
    beat_at: Instant,
    has_delivered: bool,
    health: Arc<DestinationHealth>,
    scope: Arc<Scope>,
    target: store::Target,
    courier: Courier,
    outage: Option<Outage>,
}

struct Outage {
    started: Instant,
    attempts: u64,
    is_recorded: bool,
}

impl Delivery {
    pub(crate) fn new(
        destination: &Destination,
        config: &Config,
        outbox: Outbox,
        agent: Arc<Health>,
    ) -> Result<Self, Error> {
        let cursor = outbox.read(|reader| Ok(reader.cursors()?.remove(&*destination.id)))?;
        Ok(Self {
            courier: Courier::new(&destination.id, cursor),
            scope: crate::identity::scope("destination", &destination.id).into(),
            target: store::Target::new(destination.clone()),
            destination: destination.clone(),
            outbox,
            host: config.host(),
            payloads: config.settings.payloads,
            health: agent.add_destination(destination, cursor),
            agent,
            beat_at: Instant::now() + heartbeat::PERIOD,
            has_delivered: false,
            outage: None,
        })
    }

    /// Delivers until `stop`, or after `finish` until it has caught up or fails.
    pub(crate) async fn run(mut self, finish: CancellationToken, stop: CancellationToken) {
        let (mut progress, mut backoff) = (self.outbox.progress(), Backoff::up_to(MAX_RETRY_WAIT));
        let deliver = async {
            loop {
                let is_finishing = finish.is_cancelled();
                progress.mark_unchanged();
                if self.beat_at <= Instant::now() && !is_finishing {
                    finish.run_until_cancelled(self.beat()).await;
                }
                let wait = match self.attempt().await {
                    Ok(None) | Err(_) if is_finishing => return,
                    Ok(None) => {
                        let news = timeout_at(self.beat_at.into(), progress.changed());
                        finish.run_until_cancelled(news).await;
                        continue;
                    }
                    Ok(Some(wait)) => {
                        backoff.reset();
                        wait
                    }
                    Err(failure) => {
                        self.note_failure(&failure.cause);
                        backoff
                            .next()
                            .max(failure.retry_after.unwrap_or_default().min(MAX_ASKED_WAIT))
                    }
                };
                if !wait.is_zero()
                    && finish.run_until_cancelled(sleep(wait)).await.is_none()
                    && self.outage.is_some()
                {
                    return;
                }
            }
        };
        stop.run_until_cancelled(deliver).await;
    }

    /// Sends one batch, if there is one, and says how long to pause before the next.
    async fn attempt(&mut self) -> Result<Option<Duration>, Failure> {
        let Some(batch) = self.outbox.read(|reader| self.courier.batch(reader))? else {
            return Ok(None);
        };
        let reply = self.send(&batch).await?;
        let (before, id) = (self.courier.cursor(), &*self.destination.id);
        let step = self.outbox.read(|reader| Ok(self.courier.read_reply(reply, &batch, reader)))?;
        if let Some(cursor) = self.courier.cursor().filter(|cursor| Some(*cursor) != before) {
            self.outbox.move_cursor(id, cursor).await;
            self.health.moved(self.courier.cursor());
        }
        match step? {
            Step::Delivered => return Ok(Some(self.note_success(&batch))),
            Step::Again => {}
            Step::Fork(fork) => {
                if self.outbox.fork(fork).await == Outcome::Failed {
                    return Err(Failure::new(
                        "a new stream is needed, and the outbox cannot be written",
                    ));
                }
                self.outbox.read(|reader| self.courier.forked(reader))?;
                self.health.moved(self.courier.cursor());
            }
        }
        Ok(Some(LINGER))
    }

    /// Payloads go first, so that the cursor never passes one that the store lacks.
    async fn send(&mut self, batch: &Batch) -> Result<Reply, Error> {
        let mut ids = batch.payloads.clone();
        while self.payloads == Payloads::Forward && !ids.is_empty() {
            let parcel = self.outbox.read(|reader| reader.parcel(&mut ids, PARCEL_BYTES))?;
            if !parcel.is_empty()
                && let Err(refusal) = self.target.send_payloads(parcel).await
            {
                return Ok(refusal);
            }
        }
        Ok(self.target.send(batch).await)
    }

    async fn beat(&mut self) {
        self.beat_at = Instant::now() + heartbeat::PERIOD;
        self.health.warn(self.target.warnings());
        if let Ok(status) = self.agent.of(&self.outbox) {
            let heartbeat = heartbeat::describe(&self.host, &status, &self.destination.id);
            self.target.send_heartbeat(&heartbeat).await;
        }
    }

    fn note_success(&mut self, batch: &Batch) -> Duration {
        if !std::mem::replace(&mut self.has_delivered, true) || self.outage.is_some() {
            self.beat_at = Instant::now();
        }
        self.health.delivered();
        if let Some(outage) = self.outage.take() {
            tracing::info!("destination \"{}\" takes events again", self.destination.id);
            if outage.is_recorded {
                let resumed = Draft::new(EventCode::AUDIT_DELIVERY_RESUMED)
                    .with("seconds", outage.started.elapsed().as_secs())
                    .with("count", outage.attempts);
                self.outbox.notice(Notice::Recovery, &self.scope, resumed);
            }
        }
        if batch.is_newest { LINGER } else { Duration::ZERO }
    }

    fn note_failure(&mut self, cause: &str) {
        if self.health.failed(cause) {
            tracing::warn!("destination \"{}\": {cause}", self.destination.id);
        }
        let outage = self.outage.get_or_insert(Outage {
            started: Instant::now(),
            attempts: 0,
            is_recorded: false,
        });
        outage.attempts += 1;
        if outage.started.elapsed() >= OUTAGE.min(self.destination.max_backlog_age.0)
            && !std::mem::replace(&mut outage.is_recorded, true)
        {
            let failed = Draft::new(EventCode::AUDIT_DELIVERY_FAILED)
                .because(cause)
                .with("url", self.destination.url.0.to_string());
            self.outbox.notice(Notice::Routine, &self.scope, failed);
        }
    }
}
