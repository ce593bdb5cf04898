//! What the outbox's handle asks of the writer.

use std::sync::Arc;
use std::time::Instant;

use labtap_protocols::audit::{Draft, Head, Scope};
use labtap_protocols::instrument::session::CommitOutcome;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::outbox::{FoldRule, Fork, OutboxPolicy, Submission};

pub(super) type Done = oneshot::Sender<CommitOutcome>;

/// Takes the outcome of a commit. It runs on the writer's thread.
type Settled = Box<dyn FnOnce(CommitOutcome) + Send>;

pub(crate) enum WriterRequest {
    Commit(Submission, Settled),
    Submit(Submission, OwnedSemaphorePermit),
    SubmitFolded(FoldRule, Arc<Scope>, Box<Draft>, OwnedSemaphorePermit),
    MoveCursor(String, Head, Done),
    GetCursor(String, oneshot::Sender<Option<Head>>),
    GetNote(String, oneshot::Sender<Option<String>>),
    SetPolicy(Box<OutboxPolicy>, Done),
    Fork(Box<Fork>, Done),
    /// What a reader found wrong with the file, and when.
    Damage(String, Instant, OwnedSemaphorePermit),
    /// The deadline has moved.
    Wake,
    FlushCounts(Done),
    Close(Done),
}

impl WriterRequest {
    pub(crate) fn commit(submission: Submission, done: Done) -> Self {
        Self::Commit(submission, Box::new(|outcome| _ = done.send(outcome)))
    }
}

/// A submission that waits for the next commit.
pub(super) struct Pending {
    pub(super) submission: Submission,
    pub(super) settled: Option<Settled>,
    /// Why it is left out of the commit, if it is.
    pub(super) refusal: Option<String>,
}

impl From<Submission> for Pending {
    fn from(submission: Submission) -> Self {
        Self { submission, settled: None, refusal: None }
    }
}
