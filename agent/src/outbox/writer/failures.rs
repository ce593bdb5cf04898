//! What becomes of a submission that was not stored: it is tried again, or counted in a gap.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use labtap_common::lock;
use labtap_protocols::instrument::message::MAX_MESSAGE_BYTES;

use crate::outbox::gaps::Gaps;
use crate::outbox::{Custody, Submission};

const MAX_RETRIES: usize = 512;

/// While the outbox has no room, its gaps are reported this often.
const FULL_REPORT_PERIOD: Duration = Duration::from_mins(1);

pub(super) struct Failures {
    /// Failed submissions that go into the next commit.
    retries: Vec<Submission>,
    /// Shared with the handle, which adds what never reached the writer.
    gaps: Arc<Mutex<Gaps>>,
    report_at: Instant,
}

impl Failures {
    pub(super) fn new(gaps: Arc<Mutex<Gaps>>) -> Self {
        Self { retries: Vec::new(), gaps, report_at: Instant::now() }
    }

    pub(super) fn add(&mut self, failed: Submission, cause: &str) {
        // With no room for a retry, the unfinished text stays stored, and the next start reports it.
        if failed.only_ends_unfinished() && self.has_room_for_retry() {
            self.retries.push(failed);
        } else if failed.custody != Custody::Retried {
            lock(&self.gaps).add(&failed, cause);
        }
    }

    pub(super) fn take_retries(&mut self) -> Vec<Submission> {
        std::mem::take(&mut self.retries)
    }

    /// The gaps to report in the next commit. A gap is always reported before later traffic.
    pub(super) fn take_gaps(&mut self, has_traffic: bool, now: Instant) -> Gaps {
        if has_traffic || self.report_at <= now {
            std::mem::take(&mut *lock(&self.gaps))
        } else {
            Gaps::default()
        }
    }

    /// Takes back gaps whose commit failed.
    pub(super) fn restore_gaps(&mut self, gaps: Gaps, now: Instant) {
        lock(&self.gaps).restore(gaps);
        self.report_gaps_at(now);
    }

    pub(super) fn gaps_reported(&mut self, is_full: bool, now: Instant) {
        self.report_gaps_at(if is_full { now + FULL_REPORT_PERIOD } else { now });
    }

    pub(super) fn report_gaps_at(&mut self, time: Instant) {
        self.report_at = time;
    }

    /// When to report the gaps that are waiting, if there are any.
    pub(super) fn next_report(&self) -> Option<Instant> {
        (!lock(&self.gaps).is_empty()).then_some(self.report_at)
    }

    fn has_room_for_retry(&self) -> bool {
        let bytes: usize = self.retries.iter().map(Submission::traffic_bytes).sum();
        self.retries.len() < MAX_RETRIES && bytes < MAX_MESSAGE_BYTES
    }
}
