//! Delivery to a collector or a syslog receiver, which knows nothing of chains.

use std::time::Duration;

use jiff::Timestamp;
use labtap_common::delivery::{BatchSizer, Deliverer, DeliveryFailure, ExternalTarget, LINGER};
use labtap_protocols::audit::Draft;
use labtap_protocols::formats::StoredEvent;

use super::Post;

const MAX_BYTES: usize = 512 << 10;

pub(super) struct ToOutside {
    post: Post,
    target: ExternalTarget,
    sizer: BatchSizer,
}

impl ToOutside {
    pub(super) fn new(post: Post, target: ExternalTarget) -> Self {
        Self { post, target, sizer: BatchSizer::default() }
    }
}

impl Deliverer for ToOutside {
    async fn send_next(&mut self) -> Result<Option<Duration>, DeliveryFailure> {
        let post = &mut self.post;
        post.progress.mark_unchanged();
        loop {
            let next = post
                .outbox
                .read(|reader| reader.batch(post.cursor, self.sizer.events(), MAX_BYTES))?;
            let Some(batch) = next else {
                if !self.target.has_resend() {
                    return Ok(None);
                }
                return self.target.send(&[]).await.map(|()| Some(LINGER));
            };
            let events = StoredEvent::all(&batch.body, Timestamp::now());
            if self.sizer.settle(&events, self.target.send(&events).await)? {
                post.cursor = Some(batch.last);
                post.outbox.move_cursor(&post.destination.id, batch.last).await;
                post.health.moved(post.cursor);
                return Ok(Some(if batch.is_newest { LINGER } else { Duration::ZERO }));
            }
        }
    }

    async fn wait_for_events(&mut self) {
        self.post.health.warn(self.post.destination.http_target().expiring().collect());
        tokio::select! {
            _ = self.post.progress.changed() => {}
            () = self.target.broken() => {}
        }
    }

    async fn report(&mut self, failure: Option<&DeliveryFailure>, event: Option<Draft>) {
        self.post.report(failure, event);
    }

    fn outage_threshold(&self) -> Duration {
        self.post.outage_threshold()
    }
}
