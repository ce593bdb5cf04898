//! Delivery to an OTLP collector or a syslog receiver. Neither checks the hash chain.

use std::time::Duration;

use jiff::Timestamp;
use labtap_common::delivery::{
    BATCH_DELAY, BatchSizer, Deliverer, DeliveryFailure, ExternalTarget,
};
use labtap_protocols::audit::Draft;
use labtap_protocols::formats::StoredEvent;

use super::DestinationContext;

const MAX_BYTES: usize = 512 << 10;

pub(super) struct ExternalDeliverer {
    context: DestinationContext,
    target: ExternalTarget,
    sizer: BatchSizer,
}

impl ExternalDeliverer {
    pub(super) fn new(context: DestinationContext, target: ExternalTarget) -> Self {
        Self { context, target, sizer: BatchSizer::default() }
    }
}

impl Deliverer for ExternalDeliverer {
    async fn send_next(&mut self) -> Result<Option<Duration>, DeliveryFailure> {
        let context = &mut self.context;
        context.commits.mark_unchanged();
        loop {
            let next = context
                .outbox
                .read(|reader| reader.batch(context.cursor, self.sizer.events(), MAX_BYTES))?;
            let Some(batch) = next else {
                if !self.target.has_resend() {
                    return Ok(None);
                }
                return self.target.send(&[]).await.map(|()| Some(BATCH_DELAY));
            };
            let events = StoredEvent::all(&batch.body, Timestamp::now());
            if self.sizer.record_result(&events, self.target.send(&events).await)? {
                context.cursor = Some(batch.last);
                context.outbox.move_cursor(&context.destination.id, batch.last).await;
                context.health.moved(context.cursor);
                return Ok(Some(if batch.is_newest { BATCH_DELAY } else { Duration::ZERO }));
            }
        }
    }

    async fn wait_for_events(&mut self) {
        self.context
            .health
            .warn(self.context.destination.http_target().expiry_warnings().collect());
        tokio::select! {
            _ = self.context.commits.changed() => {}
            () = self.target.wait_for_disconnect() => {}
        }
    }

    async fn report(&mut self, failure: Option<&DeliveryFailure>, event: Option<Draft>) {
        self.context.report(failure, event);
    }

    fn outage_threshold(&self) -> Duration {
        self.context.outage_threshold()
    }
}
