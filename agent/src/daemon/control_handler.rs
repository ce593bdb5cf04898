//! Answers the command line.

use std::sync::Arc;

use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

use super::control::{ControlRequest, ControlResponse, RequestHandler, payload_read};
use crate::Error;
use crate::destinations::SkipRequest;
use crate::destinations::backlog_file::ReceiptFile;
use crate::health::Health;
use crate::outbox::Outbox;

type Done = oneshot::Sender<Result<String, Error>>;

/// Work that starts or stops parts of the agent. Jobs run one at a time.
pub(super) enum ControlJob {
    Reload { user: Option<String>, done: Option<Done> },
    Receipt { receipt_file: ReceiptFile, done: Done },
    Skip { skip: SkipRequest, done: Done },
}

pub(super) struct ControlHandler {
    pub(super) health: Arc<Health>,
    pub(super) outbox: Outbox,
    pub(super) jobs: mpsc::Sender<ControlJob>,
}

impl RequestHandler for ControlHandler {
    async fn handle(&self, request: ControlRequest) -> Result<ControlResponse, Error> {
        let (done, result) = oneshot::channel();
        let job = match request {
            ControlRequest::Status => {
                let status = self.health.live_status_off_thread(&self.outbox).await?;
                return Ok(ControlResponse::Once(json!(status)));
            }
            ControlRequest::Trace { id } => {
                return self.health.view(&id).map(ControlResponse::Trace);
            }
            ControlRequest::RecordPayloadRead { sha256, user, reason } => {
                self.outbox.commit_or_error(payload_read(sha256, user, reason)).await?;
                return Ok(ControlResponse::Once(Value::Null));
            }
            ControlRequest::Reload { user } => {
                ControlJob::Reload { user: Some(user), done: Some(done) }
            }
            ControlRequest::Receipt(receipt_file) => ControlJob::Receipt { receipt_file, done },
            ControlRequest::Skip(skip) => ControlJob::Skip { skip, done },
        };
        let _ = self.jobs.send(job).await;
        let result = result.await.map_err(|_| Error::Stopping)?;
        result.map(|text| ControlResponse::Once(text.into()))
    }
}
