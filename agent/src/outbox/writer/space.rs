//! How much room the outbox uses, and which submissions it has room for. Its limit is the quota, or
//! what the disk can hold if that is less.

use std::sync::Arc;
use std::time::{Duration, Instant};

use labtap_protocols::audit::Scope;

use super::request::Pending;
use super::state::Refusal;
use crate::outbox::ballast::Ballast;
use crate::outbox::positions::Positions;
use crate::outbox::reserve::{Cost, Reserve, reserve_start};
use crate::outbox::{Custody, OutboxDb, Submission, reserve};

/// How often the disk is measured, and a missing ballast is made again.
const DISK_CHECK_PERIOD: Duration = Duration::from_secs(5);

pub(super) struct Space {
    /// How large the disk lets the outbox become.
    disk_limit: u64,
    /// True from a write that failed for lack of room, until the disk can hold the ballast again.
    is_disk_full: bool,
    ballast: Ballast,
    disk_checked_at: Instant,
    /// An upper estimate of the bytes in use. It is measured again when it comes near the reserve.
    used: u64,
    /// The reserve as its note has it.
    reserve: Reserve,
    /// The sources whose last submission was refused, with the room that it needed.
    refused: Vec<(Arc<Scope>, u64)>,
    /// False after pruning has found nothing to remove, until something changes that.
    pub(super) pruning_may_help: bool,
}

/// The outbox as it will be if the submissions that were admitted so far are stored.
pub(super) struct Admission {
    used: u64,
    reserve: Reserve,
    /// Whether something was refused that an emptier outbox would take.
    pub(super) needs_pruning: bool,
}

impl Space {
    pub(super) fn new(db: &OutboxDb) -> Self {
        let ballast = Ballast::beside(&db.path);
        ballast.reserve();
        let note = db.reader.note(reserve::NOTE).ok().flatten();
        Self {
            disk_limit: db.reader.disk_limit(),
            is_disk_full: false,
            ballast,
            disk_checked_at: Instant::now(),
            used: db.reader.used_bytes().unwrap_or(0),
            reserve: note.and_then(|note| serde_json::from_str(&note).ok()).unwrap_or_default(),
            refused: Vec::new(),
            pruning_may_help: true,
        }
    }

    pub(super) fn limit(&self, db: &OutboxDb) -> u64 {
        db.policy.retention.quota.0.min(self.disk_limit)
    }

    /// Marks each submission that there is no room for.
    pub(super) fn admit(&mut self, group: &mut [Pending], db: &OutboxDb) -> Admission {
        let incoming: u64 = group.iter().map(|pending| upper_estimate(&pending.submission)).sum();
        let start = reserve_start(self.limit(db));
        if self.used + incoming > start {
            self.measure(db);
        }
        let mut admission = self.begin(db);
        for Pending { submission, refusal, .. } in group {
            *refusal = None;
            if self.used + incoming <= start || submission.custody == Custody::AgentEvent {
                continue;
            }
            let cost = Cost::of(submission, db.policy.payloads);
            if submission.only_ends_unfinished()
                || self.has_room(&admission, &submission.scope, cost.total, db)
            {
                let in_reserve =
                    (admission.used + cost.total).saturating_sub(start).min(cost.total);
                if in_reserve > 0 {
                    admission.reserve.charge(&submission.scope, cost, in_reserve);
                }
                admission.used += cost.total;
            } else {
                *refusal = Some(self.describe_refusal(&submission.scope, db));
                admission.needs_pruning |= cost.total <= start;
            }
        }
        admission
    }

    /// The submission that saves the reserve, if that has changed.
    pub(super) fn note(&self, admission: &Admission, db: &OutboxDb) -> Option<Submission> {
        (admission.reserve != self.reserve).then(|| {
            let text = (!admission.reserve.is_empty())
                .then(|| serde_json::json!(admission.reserve).to_string());
            Submission::new(&db.scope, Vec::new()).with_note(reserve::NOTE, text)
        })
    }

    /// Takes up a commit that has succeeded.
    pub(super) fn confirm(&mut self, admission: Admission, group: &[Pending], db: &OutboxDb) {
        self.reserve = admission.reserve;
        for Pending { submission, refusal, .. } in group {
            if submission.custody != Custody::AgentEvent {
                self.refused.retain(|(source, _)| !source.is_same_entity(&submission.scope));
            }
            match refusal {
                Some(_) => self.refused.push((
                    submission.scope.clone(),
                    Cost::of(submission, db.policy.payloads).total,
                )),
                None => self.used += upper_estimate(submission),
            }
        }
    }

    /// The sources that were refused, and still have no room.
    pub(super) fn refusals(&mut self, db: &OutboxDb) -> Vec<Refusal> {
        if self.refused.is_empty() {
            return Vec::new();
        }
        self.measure(db);
        let admission = self.begin(db);
        // One message that can never fit must not count as a full outbox for ever.
        let ordinary = self.share(&admission, db).max(16 << 10) / 2;
        let mut refused = std::mem::take(&mut self.refused);
        refused.retain(|(source, needed)| {
            !self.has_room(&admission, source, ordinary.min(*needed), db)
        });
        self.refused = refused;
        let describe = |(source, _): &(Arc<Scope>, u64)| Refusal {
            source: source.clone(),
            reason: self.describe_refusal(source, db),
        };
        self.refused.iter().map(describe).collect()
    }

    /// Delivered data is pruned as soon as the reserve is in use.
    pub(super) fn needs_pruning(&mut self, db: &OutboxDb) -> bool {
        let start = reserve_start(self.limit(db));
        if self.used >= start {
            self.measure(db);
        }
        self.used >= start && self.pruning_may_help
    }

    pub(super) fn measure(&mut self, db: &OutboxDb) {
        self.used = db.reader.used_bytes().unwrap_or(self.used);
    }

    /// Stops the outbox from growing. The ballast's room is then free for saving cursors and pruning.
    pub(super) fn handle_full_disk(&mut self, db: &OutboxDb) {
        self.ballast.release();
        let _ = db.reader.connection.execute_batch("PRAGMA wal_checkpoint");
        self.measure(db);
        self.disk_limit = self.disk_limit.min(self.used);
        self.is_disk_full = true;
        self.pruning_may_help = true;
    }

    /// Follows the disk as other programs fill and free it. After a write has failed, the outbox
    /// grows again only once the disk has room for the ballast.
    pub(super) fn recheck_disk(&mut self, db: &OutboxDb) {
        let is_short =
            self.is_disk_full || (self.is_limited_by_disk(db) && !self.refused.is_empty());
        if !is_short && self.disk_checked_at.elapsed() < DISK_CHECK_PERIOD {
            return;
        }
        self.disk_checked_at = Instant::now();
        self.is_disk_full &= !self.ballast.reserve();
        if !self.is_disk_full {
            let before = self.limit(db);
            self.disk_limit = db.reader.disk_limit();
            self.pruning_may_help |= self.limit(db) < before;
        }
    }

    fn is_limited_by_disk(&self, db: &OutboxDb) -> bool {
        self.is_disk_full || self.disk_limit < db.policy.retention.quota.0
    }

    fn begin(&self, db: &OutboxDb) -> Admission {
        let mut reserve = self.reserve.clone();
        if !reserve.is_empty()
            && let Ok(positions) = Positions::read(&db.reader.connection)
        {
            let in_reserve = self.used.saturating_sub(reserve_start(self.limit(db)));
            reserve.update(
                in_reserve,
                db.delivered(&positions),
                positions.newest + positions.unmoved,
            );
        }
        Admission { used: self.used, reserve, needs_pruning: false }
    }

    fn has_room(&self, admission: &Admission, source: &Scope, bytes: u64, db: &OutboxDb) -> bool {
        let limit = self.limit(db);
        let common = reserve_start(limit).saturating_sub(admission.used);
        let own = self.share(admission, db).saturating_sub(admission.reserve.used_by(source));
        bytes <= common + own && admission.used + bytes <= limit
    }

    /// The limit may fall below what is stored already, so part of the reserve may be no source's.
    /// Only the rest is divided.
    fn share(&self, admission: &Admission, db: &OutboxDb) -> u64 {
        let limit = self.limit(db);
        let unshared = admission.used.saturating_sub(admission.reserve.total());
        limit.saturating_sub(reserve_start(limit).max(unshared)) / db.policy.sources.max(1)
    }

    fn describe_refusal(&self, source: &Scope, db: &OutboxDb) -> String {
        let cause = if self.is_limited_by_disk(db) {
            "the disk is full"
        } else {
            "the outbox is at its quota"
        };
        format!(
            "{cause}, and has no room for {} \"{}\": it holds undelivered events, and messages that have no other copy",
            source.entity_type, source.entity_id
        )
    }
}

/// Too much on purpose, so that the estimate of the outbox's size is never below the real size.
fn upper_estimate(submission: &Submission) -> u64 {
    2 * submission.traffic_bytes() as u64 + 20_000 * submission.entries.len() as u64
}
