//! What the agent has seen and the outbox lacks: gaps, and captured traffic that waits for the disk.
//!
//! The writer, the wire thread and the gap files share this. Its lock is never held during I/O.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use labtap_common::lock;
use labtap_protocols::audit::Scope;
use tokio::sync::watch;

use super::Submission;
use super::gaps::{CountedStarts, Gap, GapKind, Gaps};

/// A piece of the writer's work that takes longer than this has stalled.
const USUAL_WORK_TIME: Duration = Duration::from_millis(240);

/// Traffic that has waited this long for the disk is listed in a gap file.
pub(super) const LATE_AFTER: Duration = Duration::from_millis(100);

/// A large commit gets more time. Any working disk is faster than this.
const SLOWEST_BYTES_PER_SECOND: f64 = 10e6;

#[derive(Default)]
pub(super) struct Unstored {
    state: Mutex<UnstoredState>,
    changed: Condvar,
    /// The last `version` that a later start is sure to learn of.
    pub(super) saved: watch::Sender<u64>,
}

#[derive(Default)]
pub(super) struct UnstoredState {
    pub(super) gaps: Gaps,
    counted_starts: CountedStarts,
    /// While the writer is busy: when it should be done.
    writer_due: Option<Instant>,
    in_flight: Vec<InFlight>,
    /// Counts the changes that the gap files must take up at once.
    pub(super) version: u64,
    /// Whether a gap file's thread must be woken when traffic comes.
    is_watcher_asleep: bool,
    pub(super) ending: Option<Ending>,
}

/// How the agent's run has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    StopRecorded,
    StopNotRecorded,
}

/// One relay's or tap's submissions that are not yet settled, oldest first.
struct InFlight {
    scope: Arc<Scope>,
    submitted: VecDeque<Submitted>,
    /// The events and bytes in all of them.
    total: (usize, usize),
    /// A reply has passed ahead of this many of them.
    passed: usize,
}

struct Submitted {
    at: Instant,
    time: Timestamp,
    events: usize,
    bytes: usize,
}

impl Unstored {
    pub(super) fn lock(&self) -> MutexGuard<'_, UnstoredState> {
        lock(&self.state)
    }

    /// Returns true if the writer has a new gap to report.
    pub(super) fn add_gap(&self, gap: Gap) -> bool {
        let mut state = self.lock();
        let is_new = state.gaps.add(gap);
        if is_new {
            self.announce(&mut state);
        }
        is_new
    }

    /// Counts a submission in a gap, and returns the same as [`add_gap`](Self::add_gap).
    pub(super) fn add_failure(&self, failed: &Submission, kind: GapKind, reason: &str) -> bool {
        let mut gap = Gap::of(failed, kind, reason);
        gap.bytes = gap.bytes.saturating_sub(self.lock().counted_starts.update(failed));
        self.add_gap(gap)
    }

    pub(super) fn confirm_report(&self, now: Instant) {
        let mut state = self.lock();
        if state.gaps.confirm_report(now) {
            self.announce(&mut state);
        }
    }

    pub(super) fn submitted(&self, submission: &Submission) {
        let (events, bytes) = (submission.drafts().count(), submission.traffic_bytes());
        let mut state = self.lock();
        let link = state.link(&submission.scope);
        link.submitted.push_back(Submitted {
            at: Instant::now(),
            time: submission.time,
            events,
            bytes,
        });
        link.total = (link.total.0 + events, link.total.1 + bytes);
        if std::mem::take(&mut state.is_watcher_asleep) {
            self.changed.notify_all();
        }
    }

    pub(super) fn settled(&self, scope: &Arc<Scope>) {
        let mut state = self.lock();
        let link = state.link(scope);
        let Some(Submitted { at, events, bytes, .. }) = link.submitted.pop_front() else { return };
        link.total = (link.total.0 - events, link.total.1 - bytes);
        let was_late = link.passed > 0 || at.elapsed() >= LATE_AFTER;
        link.passed = link.passed.saturating_sub(1);
        // A crash must not report a gap for traffic that was only late.
        if was_late && link.submitted.is_empty() {
            self.announce(&mut state);
        }
    }

    /// A reply passes before this link's submissions are stored.
    pub(super) fn reply_passed(&self, scope: &Arc<Scope>) {
        let mut state = self.lock();
        let link = state.link(scope);
        if std::mem::replace(&mut link.passed, link.submitted.len()) == 0 {
            self.announce(&mut state);
        }
    }

    pub(super) fn end(&self, ending: Ending) {
        let mut state = self.lock();
        state.ending = Some(ending);
        self.announce(&mut state);
    }

    /// Waits for a version after `seen`, or for `limit`. If `may_sleep` and no traffic is waiting, the
    /// limit starts only when some comes.
    pub(super) fn wait_for_change(&self, seen: u64, limit: Duration, may_sleep: bool) {
        let mut state = self.lock();
        if may_sleep
            && state.version == seen
            && state.in_flight.iter().all(|link| link.submitted.is_empty())
        {
            state.is_watcher_asleep = true;
            state = self.changed.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
        drop(self.changed.wait_timeout_while(state, limit, |state| state.version == seen));
    }

    /// The writer starts a piece of work that writes this many bytes.
    pub(super) fn writer_started(&self, bytes: usize) {
        let extra = Duration::from_secs_f64(bytes as f64 / SLOWEST_BYTES_PER_SECOND);
        self.lock().writer_due = Some(Instant::now() + USUAL_WORK_TIME + extra);
    }

    pub(super) fn writer_finished(&self) {
        self.lock().writer_due = None;
    }

    /// For how long the writer has been stalled, if it is.
    pub(super) fn stalled_for(&self) -> Option<Duration> {
        Instant::now().checked_duration_since(self.lock().writer_due?)
    }

    fn announce(&self, state: &mut UnstoredState) {
        state.version += 1;
        self.changed.notify_all();
    }
}

impl UnstoredState {
    /// What would be missing if the agent ended now: the gaps, and each link's traffic if it has
    /// waited for `patience` or a reply has passed it.
    pub(super) fn at_risk(&self, patience: Duration) -> Vec<Gap> {
        const REASON: &str = "the agent ended while this link's traffic was waiting for the disk; the first of it may have been stored";
        let late = self.in_flight.iter().filter_map(|link| {
            let oldest = link.submitted.front()?;
            let (commits, (events, bytes)) = (link.submitted.len() as u64, link.total);
            let gap =
                || Gap { commits, events, bytes, ..Gap::unknown(&link.scope, REASON, oldest.time) };
            (link.passed > 0 || oldest.at.elapsed() >= patience).then(gap)
        });
        self.gaps.iter().cloned().chain(late).collect()
    }

    fn link(&mut self, scope: &Arc<Scope>) -> &mut InFlight {
        let known = self.in_flight.iter().position(|link| link.scope.is_same_entity(scope));
        let index = known.unwrap_or_else(|| {
            self.in_flight.push(InFlight {
                scope: scope.clone(),
                submitted: VecDeque::new(),
                total: (0, 0),
                passed: 0,
            });
            self.in_flight.len() - 1
        });
        let link = &mut self.in_flight[index];
        if link.submitted.is_empty() {
            link.scope = scope.clone();
        }
        link
    }
}
