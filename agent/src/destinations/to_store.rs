//! Delivery to a labtap store: payloads, then their events, and a heartbeat between batches.

use std::time::{Duration, Instant};

use labtap_common::delivery::{Deliverer, DeliveryFailure, LINGER};
use labtap_common::net::http;
use labtap_protocols::audit::{Draft, Head, Host};
use labtap_protocols::instrument::session::CommitOutcome;

use super::courier::{Courier, Reply, Step};
use super::store::Target;
use super::{Post, heartbeat};
use crate::config::Payloads;
use crate::outbox::{Batch, Outbox};
use crate::{Config, Error};

pub(super) const PAYLOAD_BATCH_BYTES: usize = 1 << 20;

pub(super) struct ToStore {
    post: Post,
    target: Target,
    courier: Courier,
    host: Host,
    payloads: Payloads,
    /// When the next heartbeat is due. The first follows the first delivery, if that is sooner.
    beat_at: Instant,
    has_delivered: bool,
    /// The batch after a cursor, made ready while the store was taking the one before.
    ahead: Option<(Head, Ready)>,
}

/// A batch, and its body in gzip.
type Ready = (Batch, Option<Vec<u8>>);

fn pack(batch: Batch) -> Ready {
    let packed = http::gzip_if_large(&batch.body);
    (batch, packed)
}

impl ToStore {
    pub(super) fn new(post: Post, config: &Config) -> Self {
        Self {
            target: Target::new(post.destination.clone()),
            courier: Courier::new(&post.destination.id, post.cursor),
            host: config.host(),
            payloads: config.settings.payloads,
            beat_at: Instant::now() + heartbeat::PERIOD,
            has_delivered: false,
            ahead: None,
            post,
        }
    }

    fn next(&mut self) -> Result<Option<Ready>, Error> {
        match self.ahead.take() {
            Some((after, ready)) if Some(after) == self.courier.cursor() => Ok(Some(ready)),
            _ => Ok(self.post.outbox.read(|reader| self.courier.batch(reader))?.map(pack)),
        }
    }

    /// Payloads go first, so that the cursor never passes one that the store lacks.
    async fn send(&mut self, batch: &Batch, packed: Option<Vec<u8>>) -> Result<Reply, Error> {
        let mut ids = batch.payloads.clone();
        while self.payloads == Payloads::Forward && !ids.is_empty() {
            let payload_batch = self
                .post
                .outbox
                .read(|reader| reader.payload_batch(&mut ids, PAYLOAD_BATCH_BYTES))?;
            if !payload_batch.is_empty()
                && let Err(refusal) = self.target.send_payloads(payload_batch).await
            {
                return Ok(refusal);
            }
        }
        let prepare = async {
            if batch.is_newest {
                return None;
            }
            // The request leaves first.
            tokio::time::sleep(Duration::from_millis(1)).await;
            let next = self.post.outbox.read(|reader| self.courier.batch_after(batch, reader));
            Some((batch.last, pack(next.ok()??)))
        };
        let (reply, ahead) = tokio::join!(self.target.send(batch, packed), prepare);
        self.ahead = ahead.filter(|_| matches!(reply, Reply::Receipt(_)));
        Ok(reply)
    }

    /// The answer shows a store that has lost events, even to an agent with nothing new to send.
    async fn beat(&mut self) -> Result<(), Error> {
        let Post { outbox, agent, health, destination, .. } = &self.post;
        self.beat_at = Instant::now() + heartbeat::PERIOD;
        health.warn(self.target.warnings());
        let heartbeat =
            heartbeat::describe(&self.host, &agent.live_status(outbox)?, &destination.id);
        let (Some(head), before) =
            (self.target.send_heartbeat(&heartbeat).await, self.courier.cursor())
        else {
            return Ok(());
        };
        outbox.read(|reader| self.courier.doubt(head, reader))?;
        if let Some(cursor) = self.courier.cursor().filter(|cursor| Some(*cursor) != before) {
            outbox.move_cursor(&destination.id, cursor).await;
            health.moved(Some(cursor));
        }
        Ok(())
    }
}

impl Deliverer for ToStore {
    async fn send_next(&mut self) -> Result<Option<Duration>, DeliveryFailure> {
        self.post.progress.mark_unchanged();
        if self.beat_at <= Instant::now() {
            self.beat().await?;
        }
        while let Some((batch, packed)) = self.next()? {
            let reply = self.send(&batch, packed).await?;
            let Post { outbox, destination, health, is_failing, .. } = &self.post;
            let step = settle(outbox, &destination.id, &mut self.courier, reply, &batch).await;
            health.moved(self.courier.cursor());
            if matches!(step?, Step::Delivered) {
                if !std::mem::replace(&mut self.has_delivered, true) || *is_failing {
                    self.beat_at = Instant::now();
                }
                return Ok(Some(if batch.is_newest { LINGER } else { Duration::ZERO }));
            }
            tokio::time::sleep(LINGER).await;
        }
        Ok(None)
    }

    async fn wait_for_events(&mut self) {
        let _ = tokio::time::timeout_at(self.beat_at.into(), self.post.progress.changed()).await;
    }

    async fn report(&mut self, failure: Option<&DeliveryFailure>, event: Option<Draft>) {
        self.post.report(failure, event);
    }

    fn outage_threshold(&self) -> Duration {
        self.post.outage_threshold()
    }
}

/// Does what a store's reply calls for: moves the cursor, or opens a new stream.
pub(super) async fn settle(
    outbox: &Outbox,
    destination: &str,
    courier: &mut Courier,
    reply: Reply,
    batch: &Batch,
) -> Result<Step, DeliveryFailure> {
    let before = courier.cursor();
    let step = outbox.read(|reader| Ok(courier.read_reply(reply, batch, reader)))?;
    if let Some(cursor) = courier.cursor().filter(|cursor| Some(*cursor) != before) {
        outbox.move_cursor(destination, cursor).await;
    }
    let Ok(Step::Fork(fork)) = step else { return step };
    if outbox.fork(fork).await == CommitOutcome::Failed {
        return Err(DeliveryFailure::new(
            "a new stream is needed, and the outbox cannot be written",
        ));
    }
    outbox.read(|reader| courier.forked(reader))?;
    Ok(Step::Again)
}
