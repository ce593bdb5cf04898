//! The handle through which the rest of the agent uses the outbox.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, Weak, mpsc};
use std::thread::JoinHandle;
use std::time::Instant;

use labtap_protocols::audit::Head;
use labtap_protocols::instrument::session::CommitOutcome;
use serde::de::DeserializeOwned;
use tokio::sync::{oneshot, watch};

use super::reader_pool::ReaderPool;
use super::writer::{self, Writer, WriterRequest};
use super::{
    Fork, OutboxClock, OutboxDb, OutboxPolicy, Reader, Submission, Submitter, WriterState,
};
use crate::Error;

/// Commits and reads. Its calls may wait for the disk.
#[derive(Clone)]
pub(crate) struct Outbox {
    pub(crate) submitter: Submitter,
    writer: Weak<Mutex<Writer>>,
    readers: Arc<ReaderPool>,
    /// The writer's thread has the receiver, so this channel closes when that thread ends.
    alive: watch::Sender<()>,
    pub(crate) clock: OutboxClock,
}

impl Outbox {
    pub(crate) fn start(db: OutboxDb) -> Result<(Self, JoinHandle<()>), Error> {
        let state = WriterState { write_error: None, quota: db.policy.retention.quota.0 };
        let (requests, inbox) = mpsc::channel();
        let (publisher, state) = watch::channel(state);
        let (alive, alive_receiver) = watch::channel(());
        let submitter = Submitter::new(requests, state);
        let clock = db.clock;
        let readers = Arc::new(ReaderPool::new(db.path.clone()));
        let writer = Writer::new(db, readers.clone(), publisher, submitter.unstored.clone());
        let writer = Arc::new(Mutex::new(writer));
        let queued = submitter.queued.clone();
        let outbox = Self { submitter, writer: Arc::downgrade(&writer), readers, alive, clock };
        let thread = std::thread::Builder::new().name("outbox".into());
        let thread = thread.spawn(move || {
            writer::run(&writer, &inbox, &queued);
            drop((writer, alive_receiver));
        });
        Ok((outbox, thread.map_err(|error| Error::System("start the outbox's thread", error))?))
    }

    pub(crate) async fn commit(&self, submission: Submission) -> CommitOutcome {
        self.ask(|done| WriterRequest::commit(submission, done)).await
    }

    /// Commits, or says why it could not.
    pub(crate) async fn commit_or_error(&self, submission: Submission) -> Result<(), Error> {
        match self.commit(submission).await {
            CommitOutcome::Stored => Ok(()),
            CommitOutcome::Failed => {
                Err(self.submitter.write_error().map_or(Error::Stopping, Error::CommitFailed))
            }
        }
    }

    /// Commits on the caller's own thread if no other link is busy. That saves two thread wake-ups.
    /// Call it only from a thread that may block on the disk.
    pub(crate) async fn commit_inline(&self, submission: Submission) -> CommitOutcome {
        let (done, outcome) = oneshot::channel();
        let shared = self.writer.upgrade();
        match shared.as_ref().and_then(|writer| writer.try_lock().ok()) {
            Some(mut writer)
                if self.submitter.queued.load(Ordering::SeqCst) == 0
                    && writer.last_served_only(&submission) =>
            {
                let deadline = writer.deadline();
                writer.process([WriterRequest::commit(submission, done)].into_iter());
                if writer.deadline() < deadline {
                    self.submitter.send(WriterRequest::Wake);
                }
            }
            _ => self.submitter.send(WriterRequest::commit(submission, done)),
        }
        drop(shared);
        outcome.await.unwrap_or(CommitOutcome::Failed)
    }

    /// Reads without waiting for the writer. If the read finds damage, the writer is asked to
    /// repair the file.
    pub(crate) fn read<T>(
        &self,
        work: impl FnOnce(&Reader) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.readers.read(|reader| {
            work(reader).inspect_err(|error| {
                if error.is_damage()
                    && let Some(slot) = self.submitter.queue_slot()
                {
                    self.submitter.send(WriterRequest::Damage(
                        error.to_string(),
                        Instant::now(),
                        slot,
                    ));
                }
            })
        })
    }

    /// What a source noted in an earlier run.
    pub(crate) fn read_note<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        serde_json::from_str(&self.read(|reader| reader.note(key)).ok()??).ok()
    }

    /// Each note whose key starts with `prefix`, with the rest of its key. No id contains a line
    /// feed, so a prefix with a line feed after the id matches the notes of one source only.
    pub(crate) fn read_notes<T: DeserializeOwned>(&self, prefix: &str) -> Vec<(String, T)> {
        let notes = self.read(|reader| reader.notes(prefix)).unwrap_or_default().into_iter();
        notes.filter_map(|(rest, value)| Some((rest, serde_json::from_str(&value).ok()?))).collect()
    }

    /// Moves a destination's cursor, forward or back.
    ///
    /// It is saved with the next commit. If a crash comes first, some events are only sent again.
    pub(crate) async fn move_cursor(&self, destination: &str, head: Head) {
        self.ask(|done| WriterRequest::MoveCursor(destination.into(), head, done)).await;
    }

    /// A destination's cursor, saved or not.
    pub(crate) async fn cursor(&self, destination: &str) -> Option<Head> {
        let (reply, cursor) = oneshot::channel();
        self.submitter.send(WriterRequest::GetCursor(destination.into(), reply));
        cursor.await.ok().flatten()
    }

    pub(crate) async fn save_cursors(&self) -> Result<(), Error> {
        self.commit_or_error(Submission::new(&Arc::default(), Vec::new())).await
    }

    /// Applies a changed configuration. Delivery must be stopped first.
    pub(crate) async fn set_policy(&self, policy: OutboxPolicy) {
        self.ask(|done| WriterRequest::SetPolicy(policy.into(), done)).await;
    }

    /// Returns when the whole backlog is in the new stream. Commits go on in the meantime.
    pub(crate) async fn fork(&self, fork: Fork) -> CommitOutcome {
        self.ask(|done| WriterRequest::Fork(fork.into(), done)).await
    }

    /// Records all folded counts and gaps now, even if they are not yet due.
    pub(crate) async fn flush_counts(&self) {
        self.ask(WriterRequest::FlushCounts).await;
    }

    /// Saves the cursors and stops the writer.
    pub(crate) async fn close(&self) {
        self.ask(WriterRequest::Close).await;
    }

    /// Waits for the writer to end.
    pub(crate) async fn ended(&self) {
        self.alive.closed().await;
    }

    pub(crate) fn quota(&self) -> u64 {
        self.submitter.state.borrow().quota
    }

    /// A receiver that is marked as changed after each commit.
    pub(crate) fn subscribe(&self) -> watch::Receiver<WriterState> {
        self.submitter.state.clone()
    }

    async fn ask(
        &self,
        request: impl FnOnce(oneshot::Sender<CommitOutcome>) -> WriterRequest,
    ) -> CommitOutcome {
        let (done, outcome) = oneshot::channel();
        self.submitter.send(request(done));
        outcome.await.unwrap_or(CommitOutcome::Failed)
    }
}
