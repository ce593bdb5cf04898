//! How much room the outbox uses, and how much it may use: its quota, or less on a full disk.

use crate::outbox::ballast::Ballast;
use crate::outbox::{OutboxDb, Submission};

pub(super) struct Space {
    quota: u64,
    /// While the disk is full: the size that the outbox may not pass. It is never above the quota.
    full_disk_limit: Option<u64>,
    ballast: Ballast,
    /// An upper estimate of the bytes in use. It is measured again when it comes near the limit.
    used: u64,
    /// False after pruning has found nothing to remove, until something changes that.
    pub(super) pruning_may_help: bool,
}

impl Space {
    pub(super) fn new(db: &OutboxDb) -> Self {
        let ballast = Ballast::beside(&db.path);
        ballast.reserve();
        Self {
            quota: db.policy.retention.quota.0,
            full_disk_limit: None,
            ballast,
            used: db.reader.used_bytes().unwrap_or(0),
            pruning_may_help: true,
        }
    }

    pub(super) fn limit(&self) -> u64 {
        self.full_disk_limit.unwrap_or(self.quota)
    }

    pub(super) fn set_quota(&mut self, quota: u64) {
        self.quota = quota;
        self.full_disk_limit = self.full_disk_limit.map(|limit| limit.min(quota));
        self.pruning_may_help = true;
    }

    /// If traffic must be refused for lack of room, the cause to report.
    pub(super) fn refusal(&self) -> Option<&'static str> {
        let cause = match self.full_disk_limit {
            Some(_) => {
                "the disk is full, and nothing in the outbox may be removed: it holds undelivered events, and messages that have no other copy"
            }
            None => {
                "the outbox is at its quota, and nothing in it may be removed: it holds undelivered events, and messages that have no other copy"
            }
        };
        (self.used >= self.limit()).then_some(cause)
    }

    /// Pruning starts at nine tenths of the limit, so that traffic is seldom refused.
    pub(super) fn needs_pruning(&mut self, db: &OutboxDb) -> bool {
        let threshold = self.limit() / 10 * 9;
        if self.used >= threshold {
            self.measure(db);
        }
        self.used >= threshold && self.pruning_may_help
    }

    /// Adds a stored submission to the estimate. It adds too much on purpose, so that the estimate
    /// is never below the real size.
    pub(super) fn add(&mut self, stored: &Submission) {
        self.used += 2 * stored.traffic_bytes() as u64 + 20_000 * stored.entries.len() as u64;
    }

    pub(super) fn measure(&mut self, db: &OutboxDb) {
        self.used = db.reader.used_bytes().unwrap_or(self.used);
    }

    /// Stops the outbox from growing. The ballast's room is then free for saving cursors and pruning.
    pub(super) fn handle_full_disk(&mut self, db: &OutboxDb) {
        self.ballast.release();
        let _ = db.reader.connection.execute_batch("PRAGMA wal_checkpoint");
        self.measure(db);
        self.full_disk_limit = Some(self.limit().min(self.used));
        self.pruning_may_help = true;
    }

    /// Lets the outbox grow again once a full disk has room for the ballast.
    pub(super) fn recheck_full_disk(&mut self) {
        if self.full_disk_limit.is_some() && self.ballast.reserve() {
            self.full_disk_limit = None;
        }
    }
}
