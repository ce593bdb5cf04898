//! What the outbox's handle asks of the writer.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, RecvError, RecvTimeoutError};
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
    GetCursors(oneshot::Sender<HashMap<String, Head>>),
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

/// The writer's end of the queue.
pub(crate) struct Inbox {
    pub(crate) requests: Receiver<WriterRequest>,
    /// How many requests the writer has not taken yet.
    pub(crate) queued: Arc<AtomicUsize>,
}

impl Inbox {
    /// Waits for a request until `deadline`. Fails if every handle is gone.
    pub(super) fn wait(&self, deadline: Instant) -> Result<Option<WriterRequest>, RecvError> {
        match self.requests.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Err(RecvTimeoutError::Disconnected) => Err(RecvError),
            received => Ok(received.ok()),
        }
    }

    pub(super) fn next_by(&self, deadline: Instant) -> Result<Option<WriterRequest>, RecvError> {
        Ok(self.wait(deadline)?.inspect(|_| self.taken()))
    }

    pub(super) fn taken(&self) {
        self.queued.fetch_sub(1, Ordering::SeqCst);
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
