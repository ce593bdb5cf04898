//! Delivery to a labtap store: payloads, then their events, and a heartbeat between batches.

use std::iter::once;
use std::time::{Duration, Instant};

use http_body_util::channel::Channel;
use hyper::body::Bytes;
use labtap_common::delivery::{BATCH_DELAY, Deliverer, DeliveryFailure};
use labtap_common::net::http;
use labtap_protocols::audit::{Draft, Head, Host};
use labtap_protocols::instrument::session::CommitOutcome;
use reqwest::Body;

use super::state::{DeliveryState, NextStep, StoreReply};
use super::store_client::StoreClient;
use super::{DestinationContext, heartbeat};
use crate::config::PayloadPolicy;
use crate::outbox::{Batch, LargePayload, Outbox};
use crate::{Config, Error};

pub(super) const PAYLOAD_BATCH_BYTES: usize = 1 << 20;

/// SQLite walks a value's pages from its start to find each piece, so smaller ones cost more time.
const PIECE_BYTES: usize = 512 << 10;

pub(super) struct StoreDeliverer {
    context: DestinationContext,
    client: StoreClient,
    state: DeliveryState,
    host: Host,
    payloads: PayloadPolicy,
    /// When the next heartbeat is due. One is also sent right after the first delivery.
    heartbeat_at: Instant,
    has_delivered: bool,
    /// The next batch and the cursor that it follows. It is prepared while the store takes the
    /// current batch.
    ahead: Option<(Head, PreparedBatch)>,
}

/// A batch, and its body in gzip.
type PreparedBatch = (Batch, Option<Vec<u8>>);

fn compress(batch: Batch) -> PreparedBatch {
    let gzipped = http::gzip_if_large(&batch.body);
    (batch, gzipped)
}

impl StoreDeliverer {
    pub(super) fn new(context: DestinationContext, config: &Config) -> Self {
        Self {
            client: StoreClient::new(context.destination.clone()),
            state: DeliveryState::new(&context.destination.id, context.cursor),
            host: config.host(),
            payloads: config.settings.payloads,
            heartbeat_at: Instant::now() + heartbeat::PERIOD,
            has_delivered: false,
            ahead: None,
            context,
        }
    }

    fn next(&mut self) -> Result<Option<PreparedBatch>, Error> {
        match self.ahead.take() {
            Some((after, ready)) if Some(after) == self.state.cursor() => Ok(Some(ready)),
            _ => Ok(self.context.outbox.read(|reader| self.state.batch(reader))?.map(compress)),
        }
    }

    /// Payloads go first, so that the cursor never passes an event whose payload the store lacks.
    async fn send(&mut self, batch: &Batch, gzipped: Option<Vec<u8>>) -> Result<StoreReply, Error> {
        let mut ids = batch.payloads.clone();
        while self.payloads == PayloadPolicy::Forward
            && let Some(&first) = ids.first()
        {
            let outbox = &self.context.outbox;
            let large = outbox.read(|reader| reader.large_payload(first, PAYLOAD_BATCH_BYTES))?;
            let sent = if let Some(large) = large {
                ids.remove(0);
                self.send_large_payload(large).await?
            } else {
                let payload_batch =
                    outbox.read(|reader| reader.payload_batch(&mut ids, PAYLOAD_BATCH_BYTES))?;
                self.client.send_payloads(payload_batch).await
            };
            if let Err(refusal) = sent {
                return Ok(refusal);
            }
        }
        let prepare = async {
            if batch.is_newest {
                return None;
            }
            // Let the request go out before preparing the next batch.
            tokio::time::sleep(Duration::from_millis(1)).await;
            let next = self.context.outbox.read(|reader| self.state.batch_after(batch, reader));
            Some((batch.last, compress(next.ok()??)))
        };
        let (reply, ahead) = tokio::join!(self.client.send(batch, gzipped), prepare);
        self.ahead = ahead.filter(|_| matches!(reply, StoreReply::Receipt(_)));
        Ok(reply)
    }

    /// Reads each piece only when the connection has taken the one before. So a slow store holds
    /// little memory, and no read of the outbox stays open while it waits.
    async fn send_large_payload(
        &mut self,
        payload: LargePayload,
    ) -> Result<Result<(), StoreReply>, Error> {
        let LargePayload { id, length, header, batch_hash } = payload;
        let (mut pieces, body) = Channel::<Bytes>::new(1);
        let sent = self.client.stream_payloads(Body::wrap(body), header.len() + length, batch_hash);
        let outbox = &self.context.outbox;
        let feed = async move {
            let read = |start: usize| {
                let range = start..length.min(start + PIECE_BYTES);
                outbox.read(|reader| reader.payload_piece(id, range))
            };
            for piece in once(Ok(header)).chain((0..length).step_by(PIECE_BYTES).map(read)) {
                if pieces.send_data(piece?.into()).await.is_err() {
                    break;
                }
            }
            Ok(())
        };
        tokio::select! {
            biased;
            Err(error) = feed => Err(error),
            sent = sent => Ok(sent),
        }
    }

    /// The reply has the store's head. So even an agent with nothing to send learns that the store
    /// has lost events.
    async fn send_heartbeat(&mut self) -> Result<(), Error> {
        let DestinationContext { outbox, agent, health, destination, .. } = &self.context;
        self.heartbeat_at = Instant::now() + heartbeat::PERIOD;
        health.warn(self.client.warnings());
        let heartbeat =
            heartbeat::describe(&self.host, &agent.live_status(outbox)?, &destination.id);
        let Some(head) = self.client.send_heartbeat(&heartbeat).await else { return Ok(()) };
        let before = self.state.cursor();
        outbox.read(|reader| self.state.rewind_if_behind(head, reader))?;
        if let Some(cursor) = self.state.cursor().filter(|cursor| Some(*cursor) != before) {
            outbox.move_cursor(&destination.id, cursor).await;
            health.moved(Some(cursor));
        }
        Ok(())
    }
}

impl Deliverer for StoreDeliverer {
    async fn send_next(&mut self) -> Result<Option<Duration>, DeliveryFailure> {
        self.context.commits.mark_unchanged();
        if self.heartbeat_at <= Instant::now() {
            self.send_heartbeat().await?;
        }
        while let Some((batch, gzipped)) = self.next()? {
            let reply = self.send(&batch, gzipped).await?;
            let DestinationContext { outbox, destination, health, is_failing, .. } = &self.context;
            let step = apply_reply(outbox, &destination.id, &mut self.state, reply, &batch).await;
            health.moved(self.state.cursor());
            if matches!(step?, NextStep::Delivered) {
                if !std::mem::replace(&mut self.has_delivered, true) || *is_failing {
                    self.heartbeat_at = Instant::now();
                }
                return Ok(Some(if batch.is_newest { BATCH_DELAY } else { Duration::ZERO }));
            }
            tokio::time::sleep(BATCH_DELAY).await;
        }
        Ok(None)
    }

    async fn wait_for_events(&mut self) {
        let _ =
            tokio::time::timeout_at(self.heartbeat_at.into(), self.context.commits.changed()).await;
    }

    async fn report(&mut self, failure: Option<&DeliveryFailure>, event: Option<Draft>) {
        self.context.report(failure, event);
    }

    fn outage_threshold(&self) -> Duration {
        self.context.outage_threshold()
    }
}

/// Acts on a store's reply: moves the cursor, or opens a new stream.
pub(super) async fn apply_reply(
    outbox: &Outbox,
    destination: &str,
    state: &mut DeliveryState,
    reply: StoreReply,
    batch: &Batch,
) -> Result<NextStep, DeliveryFailure> {
    let before = state.cursor();
    let step = outbox.read(|reader| Ok(state.read_reply(reply, batch, reader)))?;
    if let Some(cursor) = state.cursor().filter(|cursor| Some(*cursor) != before) {
        outbox.move_cursor(destination, cursor).await;
    }
    let Ok(NextStep::Fork(fork)) = step else { return step };
    if outbox.fork(fork).await == CommitOutcome::Failed {
        return Err(DeliveryFailure::new(
            "a new stream is needed, and the outbox cannot be written",
        ));
    }
    outbox.read(|reader| state.forked(reader))?;
    Ok(NextStep::Again)
}
