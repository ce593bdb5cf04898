//! Answers the command line.

use std::sync::Arc;

use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

use super::control::{Answer, Handler, Request};
use crate::Error;
use crate::daemon::control::payload_read;
use crate::destinations::Skip;
use crate::destinations::carried::Replies;
use crate::health::Health;
use crate::outbox::Outbox;

type Done = oneshot::Sender<Result<String, Error>>;

/// Work that starts and stops the agent's parts, and so is done one at a time.
pub(super) enum Job {
    Reload { user: Option<String>, done: Option<Done> },
    Receipt { replies: Replies, done: Done },
    Skip { skip: Skip, done: Done },
}

pub(super) struct Desk {
    pub(super) health: Arc<Health>,
    pub(super) outbox: Outbox,
    pub(super) jobs: mpsc::Sender<Job>,
}

impl Handler for Desk {
    async fn handle(&self, request: Request) -> Result<Answer, Error> {
        let (done, result) = oneshot::channel();
        let job = match request {
            Request::Status => {
                return Ok(Answer::Once(json!(self.health.live_status(&self.outbox)?)));
            }
            Request::Trace { id } => return self.health.view(&id).map(Answer::Trace),
            Request::RecordPayloadRead { sha256, user, reason } => {
                self.outbox.commit_or_error(payload_read(sha256, user, reason)).await?;
                return Ok(Answer::Once(Value::Null));
            }
            Request::Reload { user } => Job::Reload { user: Some(user), done: Some(done) },
            Request::Receipt(replies) => Job::Receipt { replies, done },
            Request::Skip(skip) => Job::Skip { skip, done },
        };
        let _ = self.jobs.send(job).await;
        let result = result.await.map_err(|_| Error::Refused("the agent is stopping".into()))?;
        result.map(|text| Answer::Once(text.into()))
    }
}
