//! The one writer. It commits everything that is waiting in one transaction.

mod failures;
mod forks;
mod noise_cap;
mod opening;
mod repair;
mod request;
mod space;
mod state;
#[cfg(test)]
pub(super) mod stepped;

use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use failures::{Failures, RETRY};
use forks::Forks;
use labtap_common::lock;
use labtap_protocols::audit::Scope;
use labtap_protocols::instrument::session::{CommitOutcome, Entry};
use noise_cap::NoiseCap;
pub(crate) use opening::OutboxSetup;
use repair::Repair;
use request::Pending;
pub(super) use request::{Inbox, WriterRequest};
use space::{Admission, Space};
pub(super) use state::StatePublisher;
pub(crate) use state::WriterState;

use super::fold::Folds;
use super::prune::PruneReason;
use super::reader_pool::ReaderPool;
use super::unstored::Unstored;
use super::{GapKind, OutboxDb, OutboxPolicy, Submission};
use crate::Error;

/// The most requests that go into one commit.
const MAX_GROUP: usize = 512;

/// A moved cursor is saved with the next commit, or after this long if none comes.
const CURSOR_DELAY: Duration = Duration::from_millis(200);

/// How often to look for expired data, unless the retention is shorter.
const EXPIRY_PERIOD: Duration = Duration::from_hours(6);

/// The writer, once the outbox is open.
pub(super) type SharedWriter = OnceLock<Mutex<Writer>>;

/// The work of the outbox's thread.
pub(super) fn run(
    setup: OutboxSetup,
    shared: &SharedWriter,
    inbox: &Inbox,
    readers: Arc<ReaderPool>,
    state: StatePublisher,
    unstored: Arc<Unstored>,
) {
    let Some((db, deferred)) = setup.open(inbox, &state, &unstored) else { return };
    let mut writer = Writer::new(db, Repair::new(setup.prepare_folder), readers, state, unstored);
    writer.process(deferred.into_iter());
    let mut deadline = writer.deadline();
    let writer = shared.get_or_init(|| writer.into());
    while let Ok(first) = inbox.wait(deadline) {
        let mut writer = lock(writer);
        let requests = first.into_iter().chain(inbox.requests.try_iter()).take(MAX_GROUP);
        if !writer.process(requests.inspect(|_| inbox.taken())) {
            return;
        }
        deadline = writer.deadline();
    }
}

pub(super) struct Writer {
    db: OutboxDb,
    readers: Arc<ReaderPool>,
    state: StatePublisher,
    /// What goes into the next commit.
    group: Vec<Pending>,
    folds: Folds,
    space: Space,
    noise_cap: NoiseCap,
    failures: Failures,
    unstored: Arc<Unstored>,
    /// Whether the next commit reports even the gaps that are not due.
    must_report_gaps: bool,
    repair: Repair,
    forks: Forks,
    /// The connection of the last commit, if that commit had only one submission.
    last_served: Option<Arc<Scope>>,
    /// When to commit even if no one asks, such as to save cursors.
    flush_at: Option<Instant>,
    expire_at: Instant,
}

impl Writer {
    fn new(
        db: OutboxDb,
        repair: Repair,
        readers: Arc<ReaderPool>,
        state: StatePublisher,
        unstored: Arc<Unstored>,
    ) -> Self {
        let space = Space::new(&db);
        state.committed(None);
        state.opened(db.clock);
        Self {
            space,
            db,
            readers,
            state,
            group: Vec::new(),
            folds: Folds::default(),
            noise_cap: NoiseCap::default(),
            failures: Failures::new(unstored.clone()),
            unstored,
            must_report_gaps: false,
            repair,
            forks: Forks::new(),
            last_served: None,
            flush_at: None,
            expire_at: Instant::now(),
        }
    }

    /// When there is work to do even if no one asks.
    pub(super) fn deadline(&self) -> Instant {
        let deadlines = [
            self.flush_at,
            self.failures.deadline(),
            self.folds.deadline(),
            Some(self.repair.deadline()),
            self.forks.deadline(&self.db),
        ];
        deadlines.into_iter().flatten().fold(self.expire_at, Instant::min)
    }

    /// Whether the last commit was for this submission's connection and no other.
    pub(super) fn last_served_only(&self, submission: &Submission) -> bool {
        self.last_served.as_ref().is_some_and(|scope| Arc::ptr_eq(scope, &submission.scope))
    }

    /// Handles the requests, and then any work that is due. Returns false after `Close`.
    pub(super) fn process(&mut self, mut requests: impl Iterator<Item = WriterRequest>) -> bool {
        self.unstored.writer_started(0);
        let is_open = requests.all(|request| self.handle(request));
        if is_open {
            self.do_due_work();
        }
        self.unstored.writer_finished();
        is_open
    }

    fn do_due_work(&mut self) {
        let now = Instant::now();
        self.group.extend(self.folds.take_due(Some(now)).into_iter().map(Pending::from));
        self.repair_if_due();
        self.make_room();
        let is_due = |deadline: Option<Instant>| deadline.is_some_and(|at| at <= now);
        if !self.group.is_empty() || is_due(self.flush_at) || is_due(self.failures.deadline()) {
            self.commit();
        }
        if is_due(self.forks.deadline(&self.db)) {
            self.step_fork();
        }
        if self.expire_at <= now {
            self.expire(now);
        }
    }

    /// Returns false for `Close`.
    fn handle(&mut self, request: WriterRequest) -> bool {
        match request {
            WriterRequest::Commit(submission, settled) => {
                self.group.push(Pending { settled: Some(settled), ..submission.into() });
            }
            WriterRequest::Submit(submission, _slot) => self.group.push(submission.into()),
            WriterRequest::SubmitFolded(rule, scope, draft, _slot) => {
                let submissions = self.folds.admit(rule, scope, *draft, Instant::now());
                self.group.extend(submissions.into_iter().map(Pending::from));
            }
            WriterRequest::MoveCursor(destination, head, done) => {
                self.db.move_cursor(destination, head);
                self.space.pruning_may_help = true;
                self.flush_by(Instant::now() + CURSOR_DELAY);
                let _ = done.send(CommitOutcome::Stored);
            }
            WriterRequest::GetCursors(reply) => {
                let _ = reply.send(self.db.cursors.clone());
            }
            WriterRequest::GetNote(key, reply) => {
                let _ = reply.send(self.db.reader.note(&key).ok().flatten());
            }
            WriterRequest::SetPolicy(policy, _done) => self.set_policy(*policy),
            WriterRequest::Fork(fork, done) => self.forks.request(*fork, done),
            WriterRequest::Damage(damage, found_at, _slot) => {
                self.repair.handle_damage(damage, found_at)
            }
            WriterRequest::Wake => {}
            WriterRequest::FlushCounts(_done) => {
                self.group.extend(self.folds.take_due(None).into_iter().map(Pending::from));
                self.must_report_gaps = true;
                self.flush_by(Instant::now());
            }
            WriterRequest::Close(_done) => {
                self.must_report_gaps = true;
                self.commit();
                // SQLite merges its journal into the database when the last connection closes.
                drop(self.readers.close());
                return false;
            }
        }
        true
    }

    fn commit(&mut self) {
        let now = Instant::now();
        let retries = self.failures.take_retries().into_iter().map(Pending::from);
        let mut group: Vec<_> = retries.chain(self.group.drain(..)).collect();
        let admission = self.admit(&mut group, now);
        self.last_served = match &group[..] {
            [only] => Some(only.submission.scope.clone()),
            _ => None,
        };
        self.unstored.writer_started(
            group.iter().map(|pending| Entry::memory(&pending.submission.entries)).sum(),
        );

        let is_forced = std::mem::take(&mut self.must_report_gaps);
        let mut reports = self.failures.begin_report(&group, is_forced, now);
        reports.extend(self.space.note(&admission, &self.db));

        self.flush_at = None;
        let result = self.append(&mut reports, &mut group);
        let error = result.as_ref().err().map(ToString::to_string);
        match &error {
            None => {
                self.failures.confirm_report(now);
                self.space.confirm(admission, &group, &self.db);
            }
            Some(_) => self.failures.undo_report(),
        }
        self.state.set_refusals(self.space.refusals(&self.db));
        self.state.committed(error.clone());
        // In order, because a relay takes one outcome to settle all before it.
        for pending in group {
            match (pending.refusal.clone(), &error) {
                (Some(reason), _) => self.failures.add(pending, GapKind::NoRoom, &reason),
                (None, Some(reason)) => self.failures.add(pending, GapKind::WriteFailed, reason),
                (None, None) => {
                    drop(pending.submission);
                    pending.settled.into_iter().for_each(|settled| settled(CommitOutcome::Stored));
                }
            }
        }
        if let Err(error) = result {
            self.handle_error(&error);
            self.flush_by(Instant::now() + RETRY);
        }
    }

    /// A deleted file is replaced at once, so that no message is refused for that.
    fn append(&mut self, reports: &mut [Submission], group: &mut [Pending]) -> Result<(), Error> {
        let mut append = |db: &mut OutboxDb| {
            let admitted = group.iter_mut().filter(|pending| pending.refusal.is_none());
            db.append(reports.iter_mut().chain(admitted.map(|pending| &mut pending.submission)))
        };
        let result = append(&mut self.db);
        let Err(error @ Error::OutboxDeleted(_)) = &result else { return result };
        self.repair.handle_error(error);
        if self.repair_if_due() { append(&mut self.db) } else { result }
    }

    /// Cuts the noise, and marks what there is no room for even after pruning.
    fn admit(&mut self, group: &mut [Pending], now: Instant) -> Admission {
        let quota = self.db.policy.retention.quota.0;
        for Pending { submission, .. } in &mut *group {
            if let Some(gap) = self.noise_cap.apply(submission, quota, now) {
                self.unstored.add_gap(gap);
            }
        }
        loop {
            let admission = self.space.admit(group, &self.db);
            if !(admission.needs_pruning && self.space.pruning_may_help) {
                return admission;
            }
            self.prune_for_space();
        }
    }

    fn handle_error(&mut self, error: &Error) {
        self.repair.handle_error(error);
        if error.is_full_disk() {
            self.space.handle_full_disk(&self.db);
        }
    }

    fn set_policy(&mut self, policy: OutboxPolicy) {
        self.state.set_retention(policy.retention);
        self.space.pruning_may_help = true;
        self.db.set_policy(policy);
        self.expire_at = Instant::now();
    }

    /// Returns true if a repair was tried.
    fn repair_if_due(&mut self) -> bool {
        let has_tried = self.repair.run_if_due(&mut self.db, &self.readers);
        if has_tried {
            self.space.measure(&self.db);
            self.state.changed();
        }
        has_tried
    }

    fn step_fork(&mut self) {
        if let Err(error) = self.forks.step(&mut self.db) {
            tracing::error!("cannot move events into a new stream: {error}");
            self.handle_error(&error);
        }
        self.state.changed();
    }

    fn make_room(&mut self) {
        self.space.recheck_disk(&self.db);
        if self.space.needs_pruning(&self.db) {
            self.prune_for_space();
            if self.space.pruning_may_help {
                self.flush_by(Instant::now());
            }
        }
        self.state.set_refusals(self.space.refusals(&self.db));
    }

    fn prune_for_space(&mut self) {
        let limit = self.space.limit(&self.db);
        self.space.pruning_may_help = self.prune(PruneReason::Space { limit });
        self.space.measure(&self.db);
    }

    fn expire(&mut self, now: Instant) {
        let retention = self.db.policy.retention;
        let period =
            EXPIRY_PERIOD.min(retention.keep_delivered.0).min(retention.keep_payloads.0).max(RETRY);
        // Pause for three times as long as the step took, so that pruning leaves time for the links.
        self.expire_at = if self.prune(PruneReason::Age) {
            Instant::now() + 3 * now.elapsed()
        } else {
            now + period
        };
    }

    /// If it removes anything, it wakes the subscribers and returns true.
    fn prune(&mut self, reason: PruneReason) -> bool {
        let pruned = self.db.prune(reason).inspect_err(|error| {
            tracing::warn!("cannot prune the outbox: {error}");
            self.handle_error(error);
        });
        let has_pruned = matches!(pruned, Ok(true));
        if has_pruned {
            self.state.changed();
        }
        has_pruned
    }

    fn flush_by(&mut self, deadline: Instant) {
        self.flush_at = Some(self.flush_at.map_or(deadline, |at| at.min(deadline)));
    }
}
