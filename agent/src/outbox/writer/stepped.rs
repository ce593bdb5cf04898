//! The real writer with no thread, for tests that choose the order of its work.

use std::path::Path;
use std::sync::Arc;

use labtap_protocols::audit::Head;
use labtap_protocols::instrument::session::CommitOutcome;
use tokio::sync::oneshot;

use super::repair::Repair;
use super::request::Done;
use super::{StatePublisher, Writer, WriterRequest};
use crate::outbox::reader_pool::ReaderPool;
use crate::outbox::{Fork, OutboxDb, OutboxPolicy, Submission};

/// Dropping it is a crash: nothing more is saved.
pub(crate) struct SteppedWriter(Writer);

impl SteppedWriter {
    pub(crate) fn open(path: &Path, policy: OutboxPolicy) -> Self {
        let (state, _) = StatePublisher::new(policy.retention);
        let db = OutboxDb::open(path, policy).unwrap();
        // There is no other connection, and locking for each statement takes time.
        db.reader.connection.pragma_update(None, "locking_mode", "EXCLUSIVE").unwrap();
        let readers = Arc::new(ReaderPool::new(path.into()));
        Self(Writer::new(db, Repair::new(Box::new(|| Ok(()))), readers, state, Arc::default()))
    }

    pub(crate) fn db(&self) -> &OutboxDb {
        &self.0.db
    }

    /// Commits the submissions as one group.
    pub(crate) fn commit(&mut self, group: Vec<Submission>) -> Vec<CommitOutcome> {
        let request = |submission| {
            let (done, outcome) = oneshot::channel();
            (WriterRequest::commit(submission, done), outcome)
        };
        let (requests, outcomes): (Vec<_>, Vec<_>) = group.into_iter().map(request).unzip();
        self.0.process(requests.into_iter());
        outcomes.into_iter().map(|mut outcome| outcome.try_recv().unwrap()).collect()
    }

    pub(crate) fn move_cursor(&mut self, destination: &str, head: Head) {
        self.ask(|done| WriterRequest::MoveCursor(destination.into(), head, done));
    }

    pub(crate) fn fork(&mut self, fork: Fork) -> oneshot::Receiver<CommitOutcome> {
        self.ask(|done| WriterRequest::Fork(fork.into(), done))
    }

    /// The writer also prunes by the new policy at once.
    pub(crate) fn set_policy(&mut self, policy: OutboxPolicy) {
        self.ask(|done| WriterRequest::SetPolicy(policy.into(), done));
    }

    pub(crate) fn flush_counts(&mut self) {
        self.ask(WriterRequest::FlushCounts);
    }

    /// Does whatever work is due, such as the next step of a fork.
    pub(crate) fn step(&mut self) {
        self.0.process(std::iter::empty());
    }

    pub(crate) fn is_moving_backlog(&self) -> bool {
        self.0.db.is_moving_backlog()
    }

    fn ask(
        &mut self,
        request: impl FnOnce(Done) -> WriterRequest,
    ) -> oneshot::Receiver<CommitOutcome> {
        let (done, outcome) = oneshot::channel();
        self.0.process([request(done)].into_iter());
        outcome
    }
}
