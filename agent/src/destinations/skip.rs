//! `labtap skip`: moves a cursor past the event that its destination refuses.

use labtap_common::delivery::{self};
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::health::Health;
use crate::outbox::{Outbox, Submission};
use crate::system::identity;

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
        let event = delivery::skip_event(held, &self.user, &self.reason);
        outbox.commit_or_error(Submission::event(&scope.into(), event)).await?;
        outbox.move_cursor(id, held).await;
        outbox.save_cursors().await?;
        Ok(format!("skipped seq {} of stream {}, which stays in the outbox", held.seq, held.stream))
    }
}
