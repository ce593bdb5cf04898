//! Runs forks one at a time, with a step between commits.

use std::collections::VecDeque;
use std::time::Instant;

use labtap_protocols::instrument::session::CommitOutcome;

use super::failures::RETRY;
use super::request::Done;
use crate::Error;
use crate::outbox::{Fork, OutboxDb};

pub(super) struct Forks {
    waiting: VecDeque<(Fork, Done)>,
    /// Whom to tell when the backlog has been moved.
    running: Option<Done>,
    not_before: Instant,
}

impl Forks {
    pub(super) fn new() -> Self {
        Self { waiting: VecDeque::new(), running: None, not_before: Instant::now() }
    }

    pub(super) fn request(&mut self, fork: Fork, done: Done) {
        self.waiting.push_back((fork, done));
    }

    pub(super) fn deadline(&self, db: &OutboxDb) -> Option<Instant> {
        let has_work = db.is_moving_backlog() || self.running.is_some() || !self.waiting.is_empty();
        has_work.then_some(self.not_before)
    }

    pub(super) fn step(&mut self, db: &mut OutboxDb) -> Result<(), Error> {
        let mut result = Ok(());
        if db.is_moving_backlog() {
            result = db.move_backlog();
        } else if self.running.is_none()
            && let Some((fork, done)) = self.waiting.pop_front()
        {
            self.running = Some(done);
            result = db.fork(&fork);
        }
        if result.is_err() {
            self.not_before = Instant::now() + RETRY;
            // A request that is dropped counts as failed.
            self.running = None;
            self.waiting.clear();
        } else if let Some(done) = self.running.take_if(|_| !db.is_moving_backlog()) {
            let _ = done.send(CommitOutcome::Stored);
        }
        result
    }
}
