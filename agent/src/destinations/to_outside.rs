//! Delivery to a collector or a syslog receiver, which knows nothing of chains.

use std::time::Duration;

use jiff::Timestamp;
use labtap_common::delivery::{Failure, LINGER, Outside, Portion, Route};
use labtap_protocols::audit::Draft;
use labtap_protocols::formats::StoredEvent;

use super::Post;

const MAX_BYTES: usize = 512 << 10;

pub(super) struct ToOutside {
    post: Post,
    target: Outside,
    portion: Portion,
}

impl ToOutside {
    pub(super) fn new(post: Post, target: Outside) -> Self {
        Self { post, target, portion: Portion::default() }
    }
}

impl Route for ToOutside {
    async fn attempt(&mut self) -> Result<Option<Duration>, Failure> {
        let post = &mut self.post;
        post.progress.mark_unchanged();
        loop {
            let next = post
                .outbox
                .read(|reader| reader.batch(post.cursor, self.portion.events(), MAX_BYTES))?;
            let Some(batch) = next else {
                if !self.target.is_owing() {
                    return Ok(None);
                }
                return self.target.send(&[]).await.map(|()| Some(LINGER));
            };
            let events = StoredEvent::all(&batch.body, Timestamp::now());
            if self.portion.settle(&events, self.target.send(&events).await)? {
                post.cursor = Some(batch.last);
                post.outbox.move_cursor(&post.destination.id, batch.last).await;
                post.health.moved(post.cursor);
                return Ok(Some(if batch.is_newest { LINGER } else { Duration::ZERO }));
            }
        }
    }

    async fn news(&mut self) {
        self.post.health.warn(self.post.destination.reach().expiring().collect());
        tokio::select! {
            _ = self.post.progress.changed() => {}
            () = self.target.broken() => {}
        }
    }

    async fn report(&mut self, failure: Option<&Failure>, event: Option<Draft>) {
        self.post.report(failure, event);
    }

    fn patience(&self) -> Duration {
        self.post.patience()
    }
}
