//! Opens the outbox on the writer's thread. Relays are already running, and their submissions wait
//! in the queue meanwhile.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use labtap_protocols::audit::Scope;
use labtap_protocols::instrument::session::CommitOutcome;

use super::failures::RETRY;
use super::request::Inbox;
use super::{StatePublisher, WriterRequest};
use crate::Error;
use crate::outbox::unstored::Unstored;
use crate::outbox::{Custody, GapKind, OutboxDb, OutboxPolicy, Submission};

const MAX_RETRY_WAIT: Duration = Duration::from_secs(20);

pub(crate) type PrepareFolder = Box<dyn Fn() -> Result<(), Error> + Send>;
pub(crate) type FirstWork = Box<dyn Fn(&mut OutboxDb) -> Result<(), Error> + Send>;

/// Where the outbox is, and what goes with opening it.
pub(crate) struct OutboxSetup {
    pub(crate) path: PathBuf,
    pub(crate) policy: OutboxPolicy,
    /// The scope of the agent's own events.
    pub(crate) scope: Arc<Scope>,
    /// Puts the other files of the data directory in place.
    pub(crate) prepare_folder: PrepareFolder,
    /// Runs before any submission. After a failure it runs again from its start.
    pub(crate) first_work: FirstWork,
}

impl OutboxSetup {
    /// Tries until the outbox opens. Between attempts, submissions fail and are counted in gaps.
    /// Returns the requests that are still to be answered, or `None` if the agent stops first.
    pub(super) fn open(
        &self,
        inbox: &Inbox,
        state: &StatePublisher,
        unstored: &Unstored,
    ) -> Option<(OutboxDb, Vec<WriterRequest>)> {
        let mut deferred = Vec::new();
        loop {
            let started = Instant::now();
            unstored.writer_started(0);
            let opened = (self.prepare_folder)().and_then(|()| {
                OutboxDb::recover(&self.path, &self.policy, &self.scope, &self.first_work)
            });
            let reason = match opened {
                Ok(db) => return Some((db, deferred)),
                Err(error) => error.to_string(),
            };
            unstored.writer_finished();
            state.committed(Some(reason.clone()));
            let count = |failed: &Submission| {
                if failed.custody != Custody::Retried {
                    unstored.add_failure(failed, GapKind::WriteFailed, &reason);
                }
            };
            // An attempt may include a long repair, which must not take all the machine's time.
            let retry_at = Instant::now() + (3 * started.elapsed()).clamp(RETRY, MAX_RETRY_WAIT);
            while Instant::now() < retry_at
                && let Some(request) = inbox.next_by(retry_at).ok()?
            {
                match request {
                    WriterRequest::Commit(submission, settled) => {
                        count(&submission);
                        settled(CommitOutcome::Failed);
                    }
                    WriterRequest::Submit(submission, _) => count(&submission),
                    WriterRequest::Close(_) => return None,
                    // These are bounded by their slots, or by the number of links.
                    WriterRequest::SubmitFolded(..) | WriterRequest::GetNote(..) => {
                        deferred.push(request)
                    }
                    _ => {}
                }
            }
        }
    }
}
