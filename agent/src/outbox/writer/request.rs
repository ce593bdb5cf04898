//! What the outbox's handle asks of the writer.

use std::sync::Arc;
use std::time::Instant;

use labtap_protocols::audit::{Draft, Head, Scope};
use labtap_protocols::instrument::session::CommitOutcome;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::outbox::{FoldRule, Fork, OutboxPolicy, Submission};

pub(super) type Done = oneshot::Sender<CommitOutcome>;

pub(crate) enum WriterRequest {
    Commit(Submission, Done),
    Submit(Submission, OwnedSemaphorePermit),
    SubmitFolded(FoldRule, Arc<Scope>, Box<Draft>, OwnedSemaphorePermit),
    MoveCursor(String, Head, Done),
    GetCursor(String, oneshot::Sender<Option<Head>>),
    SetPolicy(Box<OutboxPolicy>, Done),
    Fork(Box<Fork>, Done),
    /// What a reader found wrong with the file, and when.
    Damage(String, Instant, OwnedSemaphorePermit),
    /// The deadline has moved.
    Wake,
    FlushCounts(Done),
    Close(Done),
}

/// A submission that waits for the next commit, and the caller to tell, if one is waiting.
pub(super) struct Pending {
    pub(super) submission: Submission,
    pub(super) done: Option<Done>,
}

impl From<Submission> for Pending {
    fn from(submission: Submission) -> Self {
        Self { submission, done: None }
    }
}

/// Tells the caller how its commit ended, if the caller is still waiting.
pub(super) fn answer(done: Option<Done>, outcome: CommitOutcome) {
    if let Some(done) = done {
        let _ = done.send(outcome);
    }
}
