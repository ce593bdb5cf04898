//! The one thread that writes. It commits everything that is waiting in one transaction.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use labtap_protocols::audit::{Draft, Head, Scope};
use labtap_protocols::message::MAX_MESSAGE_BYTES;
use labtap_protocols::session::Outcome;
use tokio::sync::{OwnedSemaphorePermit, oneshot, watch};

use super::fold::{Folds, Notice};
use super::gaps::Gaps;
use super::prune::Pressure;
use super::{Custody, Fork, Ledger, Progress, Submission};
use crate::Error;
use crate::health::lock;

const MAX_GROUP: usize = 512;

/// How long a moved cursor waits for a commit to join.
const CURSOR_DELAY: Duration = Duration::from_millis(200);

/// How often to try again while the outbox cannot be written.
const RETRY: Duration = Duration::from_secs(1);

/// While the quota goes on refusing, its refusals are reported this often.
const REFUSAL_PERIOD: Duration = Duration::from_mins(1);

/// How often to look for expired data, unless the retention is shorter.
const EXPIRY_PERIOD: Duration = Duration::from_hours(6);

type Done = oneshot::Sender<Outcome>;

pub(super) enum Request {
    Commit(Submission, Done),
    Post(Submission, OwnedSemaphorePermit),
    Notice(Notice, Arc<Scope>, Box<Draft>, OwnedSemaphorePermit),
    Cursor(String, Head, Done),
    Fork(Box<Fork>, Done),
    EndFolds(Done),
    Close(Done),
}

pub(super) struct Writer {
    ledger: Ledger,
    progress: watch::Sender<Progress>,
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
        ledger: Ledger,
        progress: watch::Sender<Progress>,
        gaps: Arc<Mutex<Gaps>>,
    ) -> Self {
        Self {
            used: ledger.reader.used_bytes().unwrap_or(0),
            ledger,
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

    pub(super) fn run(mut self, inbox: &Receiver<Request>) {
        loop {
            let deadline = [self.flush_at, self.folds.deadline()]
                .into_iter()
                .flatten()
                .fold(self.expire_at, Instant::min);
            let first = match inbox.recv_timeout(deadline.saturating_duration_since(Instant::now()))
            {
                Err(RecvTimeoutError::Disconnected) => return,
                received => received.ok(),
            };
            for request in first.into_iter().chain(inbox.try_iter()).take(MAX_GROUP) {
                if !self.take(request) {
                    return;
                }
            }
            let now = Instant::now();
            let counts = self.folds.take_due(Some(now));
            self.group.extend(counts.into_iter().map(|count| (count, None)));
            self.make_room();
            if !self.group.is_empty() || self.flush_at.is_some_and(|at| at <= now) {
                self.commit();
            }
            if self.expire_at <= now {
                self.expire(now);
            }
        }
    }

    /// Returns false for the last request.
    fn take(&mut self, request: Request) -> bool {
        match request {
            Request::Commit(submission, done) => self.group.push((submission, Some(done))),
            Request::Post(submission, _place) => self.group.push((submission, None)),
            Request::Notice(notice, scope, draft, _place) => {
                let record = self.folds.admit(notice, scope, *draft, Instant::now());
                self.group.extend(record.into_iter().map(|submission| (submission, None)));
            }
            Request::Cursor(destination, head, done) => {
                self.ledger.move_cursor(destination, head);
                self.may_free_room = true;
                self.flush_by(Instant::now() + CURSOR_DELAY);
                let _ = done.send(Outcome::Stored);
            }
            Request::Fork(fork, done) => {
                let forked = self
                    .ledger
                    .fork(&fork)
                    .inspect_err(|error| tracing::error!("cannot open a new stream: {error}"));
                self.progress.send_modify(|_| {});
                let _ = done.send(outcome(&forked));
            }
            Request::EndFolds(_done) => {
                self.group.extend(self.folds.take_due(None).into_iter().map(|count| (count, None)));
                self.report_gaps_at = Instant::now();
            }
            Request::Close(_done) => {
                self.commit();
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
                is_full && submission.custody != Custody::Own && !submission.is_owed()
            })
            .collect();
        if !refused.is_empty() {
            self.fail(
                refused,
                "the outbox is at its quota, and holds only undelivered events and only copies",
            );
        }

        let has_traffic = group.iter().any(|(submission, _)| submission.custody != Custody::Own);
        let gaps = if has_traffic || self.report_gaps_at <= now {
            std::mem::take(&mut *lock(&self.gaps))
        } else {
            Gaps::default()
        };
        let mut reports = gaps.reports();
        let submissions =
            reports.iter_mut().chain(group.iter_mut().map(|(submission, _)| submission));
        self.flush_at = None;
        if let Err(error) = self.ledger.append(submissions) {
            lock(&self.gaps).restore(gaps);
            self.fail(group, &error.to_string());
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
            .send_modify(|progress| recovered = !is_full && progress.fault.take().is_some());
        for (submission, done) in group {
            // Generous, so that the estimate never lags the file.
            self.used += 2 * submission.traffic() as u64 + 20_000 * submission.entries.len() as u64;
            let _ = done.map(|done| done.send(Outcome::Stored));
        }
        if recovered {
            tracing::info!("the outbox takes events again");
        }
    }

    fn fail(&mut self, group: Vec<(Submission, Option<Done>)>, cause: &str) {
        if self.progress.borrow().fault.as_deref() != Some(cause) {
            tracing::error!("{cause}");
            self.progress.send_modify(|progress| progress.fault = Some(cause.into()));
        }
        for (submission, done) in group {
            let kept: usize = self.owed.iter().map(Submission::traffic).sum();
            // Past the bound, held text is reported at the next start instead.
            match submission.is_owed() && self.owed.len() < MAX_GROUP && kept < MAX_MESSAGE_BYTES {
                true => self.owed.push(submission),
                false if submission.custody == Custody::Retried => {}
                false => lock(&self.gaps).add(&submission, cause),
            }
            let _ = done.map(|done| done.send(Outcome::Failed));
        }
    }

    /// Starts pruning at nine tenths of the quota, so that traffic is seldom refused for it.
    fn make_room(&mut self) {
        let near = self.quota() / 10 * 9;
        let measure = |writer: &mut Self| {
            writer.used = writer.ledger.reader.used_bytes().unwrap_or(writer.used)
        };
        if self.used >= near {
            measure(self);
        }
        if self.used >= near && self.may_free_room {
            self.may_free_room = self.prune(Pressure::Quota);
            measure(self);
            if self.may_free_room {
                self.flush_by(Instant::now());
            }
        }
    }

    fn expire(&mut self, now: Instant) {
        let retention = self.ledger.policy.retention;
        let period =
            EXPIRY_PERIOD.min(retention.keep_delivered.0).min(retention.keep_payloads.0).max(RETRY);
        // A long run of steps leaves the links most of the time.
        self.expire_at = if self.prune(Pressure::Age) {
            Instant::now() + 3 * now.elapsed()
        } else {
            now + period
        };
    }

    fn prune(&mut self, pressure: Pressure) -> bool {
        let pruned = self
            .ledger
            .prune(pressure)
            .inspect_err(|error| tracing::warn!("cannot prune the outbox: {error}"));
        self.progress.send_if_modified(|_| matches!(pruned, Ok(true)))
    }

    fn flush_by(&mut self, deadline: Instant) {
        self.flush_at = Some(self.flush_at.map_or(deadline, |at| at.min(deadline)));
    }

    fn quota(&self) -> u64 {
        self.ledger.policy.retention.quota.0
    }
}

fn outcome(result: &Result<(), Error>) -> Outcome {
    if result.is_ok() { Outcome::Stored } else { Outcome::Failed }
}
