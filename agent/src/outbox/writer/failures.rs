//! What becomes of a submission that was not stored: it is tried again, or counted in a gap.

use std::sync::Arc;
use std::time::{Duration, Instant};

use labtap_protocols::instrument::session::{CommitOutcome, Entry};

use super::request::Pending;
use crate::outbox::unstored::Unstored;
use crate::outbox::{Custody, GapKind, Submission};

/// How often to try again while the outbox cannot be written.
pub(super) const RETRY: Duration = Duration::from_secs(1);

const MAX_RETRY_BYTES: usize = 2 << 20;

pub(super) struct Failures {
    /// Failed submissions that go into the next commit.
    retries: Vec<Submission>,
    unstored: Arc<Unstored>,
    /// Gaps are not reported before this, unless some other commit comes.
    retry_at: Instant,
}

impl Failures {
    pub(super) fn new(unstored: Arc<Unstored>) -> Self {
        Self { retries: Vec::new(), unstored, retry_at: Instant::now() }
    }

    /// Counts the submission before its caller is told, because a relay then lets the reply pass.
    pub(super) fn add(&mut self, failed: Pending, kind: GapKind, reason: &str) {
        let Pending { submission, settled, .. } = failed;
        // With no room for a retry, the unfinished text stays stored, and the next start reports it.
        if submission.only_ends_unfinished() && self.has_room_for_retry(&submission) {
            self.retries.push(submission);
        } else if submission.custody != Custody::Retried {
            self.unstored.add_failure(&submission, kind, reason);
            let cleanup = submission.cleanup().filter(|_| kind == GapKind::NoRoom);
            let cleanup = cleanup.filter(|cleanup| self.has_room_for_retry(cleanup));
            self.retries.extend(cleanup);
        }
        if let Some(settled) = settled {
            settled(CommitOutcome::Failed);
        }
    }

    pub(super) fn take_retries(&mut self) -> Vec<Submission> {
        std::mem::take(&mut self.retries)
    }

    /// The gap events for the next commit. A gap is reported before a later message of its own
    /// entity, unless it is one of noise, which goes on while messages are stored. Verdicts and the
    /// starts of messages do not count, since those may fit while every message is refused.
    pub(super) fn begin_report(
        &self,
        group: &[Pending],
        is_forced: bool,
        now: Instant,
    ) -> Vec<Submission> {
        let admitted = group.iter().filter(|pending| pending.refusal.is_none());
        let traffic = admitted
            .map(|pending| &pending.submission)
            .filter(|submission| submission.custody != Custody::AgentEvent)
            .filter(|submission| submission.drafts().any(|draft| !draft.code.is_verdict()));
        self.unstored.lock().gaps.begin_report(now, |gap| {
            is_forced
                || gap.kind != GapKind::Noise
                    && traffic.clone().any(|submission| submission.scope.is_same_entity(&gap.scope))
        })
    }

    pub(super) fn confirm_report(&self, now: Instant) {
        self.unstored.confirm_report(now);
    }

    pub(super) fn undo_report(&mut self) {
        self.unstored.lock().gaps.undo_report();
        self.retry_at = Instant::now() + RETRY;
    }

    /// When to report the gaps that are waiting, if there are any.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.unstored.lock().gaps.next_report().map(|at| at.max(self.retry_at))
    }

    fn has_room_for_retry(&self, failed: &Submission) -> bool {
        let sizes = self.retries.iter().chain([failed]).map(|retry| Entry::memory(&retry.entries));
        sizes.sum::<usize>() < MAX_RETRY_BYTES
    }
}
