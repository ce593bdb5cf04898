//! The part of the outbox's handle that never blocks. It is all that a link gets.
//!
//! It holds a queue to the writer and some counters, but no database connection or file. So a
//! thread that has only this cannot wait for the disk.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use labtap_protocols::audit::{Draft, Scope};
use labtap_protocols::instrument::session::CommitOutcome;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch};

use super::unstored::Unstored;
use super::writer::WriterRequest;
use super::{FoldRule, Gap, GapKind, Submission, WriterState};
use crate::system::budget::Lease;

const MAX_QUEUED: usize = 2048;

/// Sends requests to the writer. The queue is bounded: a caller waits for its answer, or takes one
/// of a fixed number of slots, or has a lease on the memory budget.
#[derive(Clone)]
pub(crate) struct Submitter {
    requests: mpsc::Sender<WriterRequest>,
    /// How many requests the writer has not taken yet.
    pub(super) queued: Arc<AtomicUsize>,
    queue_slots: Arc<Semaphore>,
    pub(super) unstored: Arc<Unstored>,
    pub(super) state: watch::Receiver<WriterState>,
}

impl Submitter {
    pub(super) fn new(
        requests: mpsc::Sender<WriterRequest>,
        state: watch::Receiver<WriterState>,
    ) -> Self {
        let queue_slots = Semaphore::new(MAX_QUEUED).into();
        Self { requests, queued: Arc::default(), queue_slots, unstored: Arc::default(), state }
    }

    /// Commits without waiting.
    pub(crate) fn submit(&self, submission: Submission) {
        match self.queue_slot() {
            Some(slot) => self.send(WriterRequest::Submit(submission, slot)),
            None => self.record_overflow(&submission),
        }
    }

    /// Records an event that may repeat often. Its repeats are folded into a count.
    pub(crate) fn submit_folded(&self, rule: FoldRule, scope: &Arc<Scope>, draft: Draft) {
        match self.queue_slot() {
            Some(slot) => {
                self.send(WriterRequest::SubmitFolded(rule, scope.clone(), draft.into(), slot))
            }
            None => self.record_overflow(&Submission::event(scope, draft)),
        }
    }

    /// Commits the traffic of a relay or tap without waiting. The writer calls `settled` for each
    /// submission, in the order in which they were made.
    pub(crate) fn submit_traffic(
        &self,
        submission: Submission,
        lease: Lease,
        settled: impl FnOnce(CommitOutcome) + Send + 'static,
    ) {
        let (unstored, scope) = (self.unstored.clone(), submission.scope.clone());
        unstored.submitted(&submission);
        let settled = move |outcome| {
            drop(lease);
            unstored.settled(&scope);
            settled(outcome);
        };
        self.send(WriterRequest::Commit(submission, Box::new(settled)));
    }

    /// Counts something that never reached the writer. The count becomes a gap event.
    pub(crate) fn record_gap(&self, gap: Gap) {
        if self.unstored.add_gap(gap) {
            self.send(WriterRequest::Wake);
        }
    }

    /// Counts a submission that is given up in a gap.
    pub(crate) fn record_failure(&self, failed: &Submission, kind: GapKind, reason: &str) {
        if self.unstored.add_failure(failed, kind, reason) {
            self.send(WriterRequest::Wake);
        }
    }

    /// Says that a reply passes before this link's traffic is stored.
    pub(crate) fn reply_passed(&self, scope: &Arc<Scope>) {
        self.unstored.reply_passed(scope);
    }

    /// Returns when a later start is sure to learn of every gap so far, and of every reply that has passed.
    pub(crate) async fn gaps_saved(&self) {
        let version = self.unstored.lock().version;
        let _ = self.unstored.saved.subscribe().wait_for(|saved| *saved >= version).await;
    }

    /// Asks the writer for a note. The answer comes when the disk allows.
    pub(crate) async fn request_note(&self, key: String) -> Option<String> {
        let (reply, note) = oneshot::channel();
        self.send(WriterRequest::GetNote(key, reply));
        note.await.ok().flatten()
    }

    /// Whether the outbox cannot be written, or has no room for this source.
    pub(crate) fn is_failing(&self, entity_type: &str, entity_id: &str) -> bool {
        let state = self.state.borrow();
        let mut refused = state.refusals.iter().map(|refusal| &refusal.source);
        state.write_error.is_some()
            || refused
                .any(|source| source.entity_type == entity_type && source.entity_id == entity_id)
    }

    /// For how long the writer has been stuck in one piece of work, if it is.
    pub(crate) fn stalled_for(&self) -> Option<Duration> {
        self.unstored.stalled_for()
    }

    pub(super) fn queue_slot(&self) -> Option<OwnedSemaphorePermit> {
        self.queue_slots.clone().try_acquire_owned().ok()
    }

    pub(super) fn send(&self, request: WriterRequest) {
        self.queued.fetch_add(1, Ordering::SeqCst);
        let _ = self.requests.send(request);
    }

    fn record_overflow(&self, submission: &Submission) {
        self.record_failure(submission, GapKind::Overload, "the outbox is stalled");
    }
}
