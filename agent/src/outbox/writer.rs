//! The one writer. It commits everything that is waiting in one transaction.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use labtap_common::lock;
use labtap_protocols::audit::{Draft, Head, Scope};
use labtap_protocols::instrument::message::MAX_MESSAGE_BYTES;
use labtap_protocols::instrument::session::CommitOutcome;
use tokio::sync::{OwnedSemaphorePermit, oneshot, watch};

use super::ballast::Ballast;
use super::fold::{FoldRule, Folds};
use super::gaps::Gaps;
use super::prune::PruneReason;
use super::reader_pool::ReaderPool;
use super::{Custody, Fork, OutboxDb, OutboxPolicy, Submission};
use crate::Error;

const MAX_GROUP: usize = 512;

/// How long a moved cursor waits for a commit to join.
const CURSOR_DELAY: Duration = Duration::from_millis(200);

/// How often to try again while the outbox cannot be written.
const RETRY: Duration = Duration::from_secs(1);

/// While the quota goes on refusing, its refusals are reported this often.
const REFUSAL_PERIOD: Duration = Duration::from_mins(1);

/// How often to look for expired data, unless the retention is shorter.
const EXPIRY_PERIOD: Duration = Duration::from_hours(6);

/// How long after one repair, whatever came of it, another may start.
const REPAIR_PERIOD: Duration = Duration::from_secs(20);

/// What the writer tells those who watch it.
#[derive(Clone, Debug)]
pub(crate) struct WriterState {
    /// Why the last commit of traffic failed, if it did.
    pub(crate) write_error: Option<String>,
    pub(super) quota: u64,
}

type Done = oneshot::Sender<CommitOutcome>;

pub(super) enum WriterRequest {
    Commit(Submission, Done),
    Submit(Submission, OwnedSemaphorePermit),
    SubmitFolded(FoldRule, Arc<Scope>, Box<Draft>, OwnedSemaphorePermit),
    MoveCursor(String, Head, Done),
    GetCursor(String, oneshot::Sender<Option<Head>>),
    SetPolicy(Box<OutboxPolicy>, Done),
    Fork(Box<Fork>, Done),
    /// What a reader found wrong with the file, and when.
    Damage(String, Instant, OwnedSemaphorePermit),
    /// The deadline has moved.
    Wake,
    FlushCounts(Done),
    Close(Done),
}

pub(super) fn run(writer: &Mutex<Writer>, inbox: &Receiver<WriterRequest>, queued: &AtomicUsize) {
    let mut deadline = lock(writer).deadline();
    loop {
        let first = match inbox.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Err(RecvTimeoutError::Disconnected) => return,
            received => received.ok(),
        };
        let mut writer = lock(writer);
        let requests = first.into_iter().chain(inbox.try_iter()).take(MAX_GROUP);
        if !writer.process(requests.inspect(|_| _ = queued.fetch_sub(1, Ordering::SeqCst))) {
            return;
        }
        deadline = writer.deadline();
    }
}

pub(super) struct Writer {
    db: OutboxDb,
    readers: Arc<ReaderPool>,
    ballast: Ballast,
    /// The configured quota, while a full disk has put a lower one in its place.
    suspended_quota: Option<u64>,
    damage: Option<String>,
    repaired: Option<Instant>,
    repair_at: Instant,
    alone: Option<Arc<Scope>>,
    progress: watch::Sender<WriterState>,
    group: Vec<(Submission, Option<Done>)>,
    folds: Folds,
    gaps: Arc<Mutex<Gaps>>,
    /// Failed submissions that go with the next commit.
    owed: Vec<Submission>,
    /// An upper estimate of the bytes in use, measured again when it nears the quota.
    used: u64,
    /// Whether pruning for the quota could free anything that it could not before.
    may_free_room: bool,
    /// When to commit even if no one asks, to save cursors or to report gaps.
    flush_at: Option<Instant>,
    report_gaps_at: Instant,
    expire_at: Instant,
}

impl Writer {
    pub(super) fn new(
        db: OutboxDb,
        readers: Arc<ReaderPool>,
        progress: watch::Sender<WriterState>,
        gaps: Arc<Mutex<Gaps>>,
    ) -> Self {
        let ballast = Ballast::beside(&db.path);
        ballast.reserve();
        Self {
            used: db.reader.used_bytes().unwrap_or(0),
            db,
            readers,
            ballast,
            suspended_quota: None,
            damage: None,
            repaired: None,
            repair_at: Instant::now(),
            alone: None,
            progress,
            group: Vec::new(),
            folds: Folds::default(),
            gaps,
            owed: Vec::new(),
            may_free_room: true,
            flush_at: None,
            report_gaps_at: Instant::now(),
            expire_at: Instant::now(),
        }
    }

    /// When there is work to do even if no one asks.
    pub(super) fn deadline(&self) -> Instant {
        let repair_at = self.damage.as_ref().map(|_| self.repair_at);
        let deadlines = [self.flush_at, self.folds.deadline(), repair_at];
        deadlines.into_iter().flatten().fold(self.expire_at, Instant::min)
    }

    /// Whether the last commit held this submission's connection alone.
    pub(super) fn last_served_only(&self, submission: &Submission) -> bool {
        self.alone.as_ref().is_some_and(|scope| Arc::ptr_eq(scope, &submission.scope))
    }

    /// Does what is asked and what is due. Returns false after the last request.
    pub(super) fn process(&mut self, mut requests: impl Iterator<Item = WriterRequest>) -> bool {
        if !requests.all(|request| self.take(request)) {
            return false;
        }
        let now = Instant::now();
        let counts = self.folds.take_due(Some(now));
        self.group.extend(counts.into_iter().map(|count| (count, None)));
        if self.repair_at <= now {
            self.repair();
        }
        self.make_room();
        if !self.group.is_empty() || self.flush_at.is_some_and(|at| at <= now) {
            self.commit();
        }
        if self.expire_at <= now {
            self.expire(now);
        }
        true
    }

    /// Returns false for the last request.
    fn take(&mut self, request: WriterRequest) -> bool {
        match request {
            WriterRequest::Commit(submission, done) => self.group.push((submission, Some(done))),
            WriterRequest::Submit(submission, _slot) => self.group.push((submission, None)),
            WriterRequest::SubmitFolded(rule, scope, draft, _slot) => {
                let record = self.folds.admit(rule, scope, *draft, Instant::now());
                self.group.extend(record.into_iter().map(|submission| (submission, None)));
            }
            WriterRequest::MoveCursor(destination, head, done) => {
                self.db.move_cursor(destination, head);
                self.may_free_room = true;
                self.flush_by(Instant::now() + CURSOR_DELAY);
                let _ = done.send(CommitOutcome::Stored);
            }
            WriterRequest::GetCursor(destination, tell) => {
                let _ = tell.send(self.db.cursors.get(&destination).copied());
            }
            WriterRequest::SetPolicy(mut policy, _done) => {
                let quota = &mut policy.retention.quota.0;
                self.progress.send_modify(|progress| progress.quota = *quota);
                if let Some(suspended) = &mut self.suspended_quota {
                    (*suspended, *quota) = (*quota, self.db.policy.retention.quota.0.min(*quota));
                }
                self.db.set_policy(*policy);
                (self.may_free_room, self.expire_at) = (true, Instant::now());
            }
            WriterRequest::Fork(fork, done) => {
                let forked = self.db.fork(&fork).inspect_err(|error| {
                    tracing::error!("cannot open a new stream: {error}");
                    self.handle_error(error);
                });
                self.progress.send_modify(|_| {});
                let _ = done.send(outcome(&forked));
            }
            WriterRequest::Damage(cause, found, _slot) if self.repaired < Some(found) => {
                self.damage = Some(cause);
            }
            WriterRequest::Damage(..) | WriterRequest::Wake => {}
            WriterRequest::FlushCounts(_done) => {
                self.group.extend(self.folds.take_due(None).into_iter().map(|count| (count, None)));
                self.report_gaps_at = Instant::now();
            }
            WriterRequest::Close(_done) => {
                self.commit();
                // With every reader gone, closing folds the journal into the database.
                drop(self.readers.close());
                return false;
            }
        }
        true
    }

    fn commit(&mut self) {
        let now = Instant::now();
        let mut group: Vec<_> =
            self.owed.drain(..).map(|owed| (owed, None)).chain(self.group.drain(..)).collect();
        let is_full = self.used >= self.quota();
        let refused: Vec<_> = group
            .extract_if(.., |(submission, _)| {
                is_full
                    && submission.custody != Custody::AgentEvent
                    && !submission.only_ends_unfinished()
            })
            .collect();
        if !refused.is_empty() {
            let cause = match self.suspended_quota {
                Some(_) => {
                    "the disk is full, and the outbox holds only undelivered events and only copies"
                }
                None => {
                    "the outbox is at its quota, and holds only undelivered events and only copies"
                }
            };
            self.fail(refused, cause);
        }
        self.alone = match &group[..] {
            [(submission, _)] => Some(submission.scope.clone()),
            _ => None,
        };

        let has_traffic =
            group.iter().any(|(submission, _)| submission.custody != Custody::AgentEvent);
        let gaps = if has_traffic || self.report_gaps_at <= now {
            std::mem::take(&mut *lock(&self.gaps))
        } else {
            Gaps::default()
        };
        let mut reports = gaps.reports();
        let submissions =
            reports.iter_mut().chain(group.iter_mut().map(|(submission, _)| submission));
        self.flush_at = None;
        if let Err(error) = self.db.append(submissions) {
            lock(&self.gaps).restore(gaps);
            self.fail(group, &error.to_string());
            self.handle_error(&error);
            self.report_gaps_at = now;
            return self.flush_by(now + RETRY);
        }
        if !reports.is_empty() {
            self.report_gaps_at = now + if is_full { REFUSAL_PERIOD } else { Duration::ZERO };
        }
        if !lock(&self.gaps).is_empty() {
            self.flush_by(self.report_gaps_at);
        }
        let mut recovered = false;
        self.progress
            .send_modify(|progress| recovered = !is_full && progress.write_error.take().is_some());
        for (submission, done) in group {
            // Generous, so that the estimate never lags the file.
            self.used +=
                2 * submission.traffic_bytes() as u64 + 20_000 * submission.entries.len() as u64;
            let _ = done.map(|done| done.send(CommitOutcome::Stored));
        }
        if recovered {
            tracing::info!("the outbox takes events again");
        }
    }

    fn fail(&mut self, group: Vec<(Submission, Option<Done>)>, cause: &str) {
        if self.progress.borrow().write_error.as_deref() != Some(cause) {
            tracing::error!("{cause}");
            self.progress.send_modify(|progress| progress.write_error = Some(cause.into()));
        }
        for (submission, done) in group {
            let kept: usize = self.owed.iter().map(Submission::traffic_bytes).sum();
            // Past the bound, held text is reported at the next start instead.
            match submission.only_ends_unfinished()
                && self.owed.len() < MAX_GROUP
                && kept < MAX_MESSAGE_BYTES
            {
                true => self.owed.push(submission),
                false if submission.custody == Custody::Retried => {}
                false => lock(&self.gaps).add(&submission, cause),
            }
            let _ = done.map(|done| done.send(CommitOutcome::Failed));
        }
    }

    fn handle_error(&mut self, error: &Error) {
        if error.is_damage() {
            self.damage = Some(error.to_string());
        } else if error.is_full_disk() {
            // The outbox stops growing, and the ballast's room is kept for draining it.
            self.ballast.release();
            let _ = self.db.reader.connection.execute_batch("PRAGMA wal_checkpoint");
            self.used = self.db.reader.used_bytes().unwrap_or(self.used);
            self.suspended_quota.get_or_insert(self.quota());
            self.db.policy.retention.quota.0 = self.quota().min(self.used);
            self.may_free_room = true;
        }
    }

    fn repair(&mut self) {
        let Some(cause) = self.damage.take() else { return };
        let closed = self.readers.close();
        let saved = self.db.salvage(&cause);
        drop(closed);
        (self.repaired, self.repair_at) = (Some(Instant::now()), Instant::now() + REPAIR_PERIOD);
        if let Err(error) = saved {
            tracing::error!("{cause}, and cannot be repaired yet: {error}");
            self.damage = Some(cause);
        }
        self.used = self.db.reader.used_bytes().unwrap_or(self.used);
        self.progress.send_modify(|_| {});
    }

    /// Starts pruning at nine tenths of the quota, so that traffic is seldom refused for it.
    fn make_room(&mut self) {
        if let Some(quota) = self.suspended_quota.take_if(|_| self.ballast.reserve()) {
            self.db.policy.retention.quota.0 = quota;
        }
        let near = self.quota() / 10 * 9;
        let measure =
            |writer: &mut Self| writer.used = writer.db.reader.used_bytes().unwrap_or(writer.used);
        if self.used >= near {
            measure(self);
        }
        if self.used >= near && self.may_free_room {
            self.may_free_room = self.prune(PruneReason::Quota);
            measure(self);
            if self.may_free_room {
                self.flush_by(Instant::now());
            }
        }
    }

    fn expire(&mut self, now: Instant) {
        let retention = self.db.policy.retention;
        let period =
            EXPIRY_PERIOD.min(retention.keep_delivered.0).min(retention.keep_payloads.0).max(RETRY);
        // A long run of steps leaves the links most of the time.
        self.expire_at = if self.prune(PruneReason::Age) {
            Instant::now() + 3 * now.elapsed()
        } else {
            now + period
        };
    }

    fn prune(&mut self, reason: PruneReason) -> bool {
        let pruned = self.db.prune(reason).inspect_err(|error| {
            tracing::warn!("cannot prune the outbox: {error}");
            self.handle_error(error);
        });
        self.progress.send_if_modified(|_| matches!(pruned, Ok(true)))
    }

    fn flush_by(&mut self, deadline: Instant) {
        self.flush_at = Some(self.flush_at.map_or(deadline, |at| at.min(deadline)));
    }

    fn quota(&self) -> u64 {
        self.db.policy.retention.quota.0
    }
}

fn outcome(result: &Result<(), Error>) -> CommitOutcome {
    if result.is_ok() { CommitOutcome::Stored } else { CommitOutcome::Failed }
}
