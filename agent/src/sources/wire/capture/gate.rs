//! Where a relay's bytes wait until all that the other side sent before them is on disk.
//!
//! Unless the link is set to `block`, they also pass if that commit fails or takes too long. The gap
//! files are then told first, so that a later start reports the gap.

use std::sync::Arc;
use std::time::Duration;

use labtap_protocols::audit::Scope;
use labtap_protocols::instrument::session::CommitOutcome;
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};

use crate::config::OnOutboxFailure;
use crate::outbox::Submitter;

/// A little under the promised 250 ms, because a timer can be late but never early.
const MAX_WAIT: Duration = Duration::from_millis(240);

/// How much longer a chunk may wait for the gap files, which takes no disk.
const GAP_FILE_WAIT: Duration = Duration::from_millis(8);

/// The gate of one conversation, whose commits are numbered from 1.
pub(crate) struct Gate {
    progress: watch::Sender<CommitProgress>,
    outbox: Submitter,
    scope: Arc<Scope>,
    on_failure: OnOutboxFailure,
}

#[derive(Clone, Copy, Default)]
struct CommitProgress {
    /// The last commit that has finished, whether it succeeded or failed.
    settled: u64,
    failures: u64,
}

/// What a chunk waits for.
pub(super) struct Ticket {
    commit: u64,
    deadline: Instant,
    failures: u64,
}

impl Gate {
    pub(super) fn new(outbox: Submitter, scope: Arc<Scope>, on_failure: OnOutboxFailure) -> Self {
        Self { progress: watch::Sender::default(), outbox, scope, on_failure }
    }

    pub(super) fn blocks(&self) -> bool {
        self.on_failure == OnOutboxFailure::Block
    }

    pub(super) fn is_settled(&self, commit: u64) -> bool {
        self.progress.borrow().settled >= commit
    }

    /// A ticket for a chunk that has just arrived. It waits for no commit yet.
    pub(super) fn ticket(&self) -> Ticket {
        Ticket {
            commit: 0,
            deadline: Instant::now() + MAX_WAIT,
            failures: self.progress.borrow().failures,
        }
    }

    /// The function that tells the gate how a commit has ended.
    pub(super) fn on_settled(&self, commit: u64) -> impl FnOnce(CommitOutcome) + use<> {
        let progress = self.progress.clone();
        move |outcome| {
            progress.send_modify(|progress| {
                progress.settled = commit;
                progress.failures += u64::from(outcome == CommitOutcome::Failed);
            });
        }
    }

    /// Returns false only if the link is set to `block` and a commit failed.
    pub(super) async fn wait(&self, ticket: &Ticket) -> bool {
        let mut progress = self.progress.subscribe();
        let settled = progress.wait_for(|progress| progress.settled >= ticket.commit);
        if self.blocks() {
            let is_stored =
                settled.await.is_ok_and(|progress| progress.failures == ticket.failures);
            let _ = timeout(MAX_WAIT, self.outbox.gaps_saved()).await;
            return is_stored;
        }
        // A writer that has already missed the limit is not waited for again. Otherwise every frame
        // and every ACK would be delayed for as long as the disk stalls.
        let is_stalled = self.outbox.stalled_for().is_some();
        if timeout_at(if is_stalled { Instant::now() } else { ticket.deadline }, settled)
            .await
            .is_err()
        {
            self.outbox.reply_passed(&self.scope);
        }
        let _ = timeout_at(ticket.deadline + GAP_FILE_WAIT, self.outbox.gaps_saved()).await;
        true
    }

    /// Returns at the outbox's next failure, if such a failure must close the link. Otherwise it
    /// never returns.
    pub(crate) async fn blocked(&self) {
        if !self.blocks() {
            return std::future::pending().await;
        }
        let mut progress = self.progress.subscribe();
        let before = progress.borrow().failures;
        let _ = progress.wait_for(|progress| progress.failures > before).await;
    }
}

impl Ticket {
    pub(super) fn for_commit(self, commit: u64) -> Self {
        Self { commit, ..self }
    }
}
