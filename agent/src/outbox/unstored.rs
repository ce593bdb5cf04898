//! What the agent has seen and the outbox lacks: gaps, and captured traffic that waits for the disk.
//!
//! The writer and the wire thread share this. Its lock is never held during I/O.

use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use labtap_common::lock;

use super::gaps::{Gap, Gaps};

/// A piece of the writer's work that takes longer than this has stalled.
const USUAL_WORK_TIME: Duration = Duration::from_millis(240);

/// A large commit gets more time. Any working disk is faster than this.
const SLOWEST_BYTES_PER_SECOND: f64 = 10e6;

#[derive(Default)]
pub(super) struct Unstored {
    state: Mutex<UnstoredState>,
}

#[derive(Default)]
pub(super) struct UnstoredState {
    pub(super) gaps: Gaps,
    /// While the writer is busy: when it should be done.
    writer_due: Option<Instant>,
}

impl Unstored {
    pub(super) fn lock(&self) -> MutexGuard<'_, UnstoredState> {
        lock(&self.state)
    }

    /// Returns true if the writer has a new gap to report.
    pub(super) fn add_gap(&self, gap: Gap) -> bool {
        self.lock().gaps.add(gap)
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
}
