//! The handle through which the rest of the agent uses the outbox.

use std::collections::HashMap;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak, mpsc};
use std::thread::JoinHandle;
use std::time::Instant;

use labtap_protocols::audit::Head;
use labtap_protocols::instrument::session::CommitOutcome;
use serde::de::DeserializeOwned;
use tokio::sync::{oneshot, watch};

use super::reader_pool::ReaderPool;
use super::unstored::Unstored;
use super::writer::{self, Inbox, SharedWriter, StatePublisher, WriterRequest};
use super::{
    Fork, OutboxClock, OutboxPolicy, OutboxSetup, Reader, Submission, Submitter, WriterState,
};
use crate::Error;
use crate::config::OutboxSettings;

/// Commits and reads. Its calls may wait for the disk.
#[derive(Clone)]
pub(crate) struct Outbox {
    pub(crate) submitter: Submitter,
    writer: Weak<SharedWriter>,
    readers: Arc<ReaderPool>,
    /// The writer's thread has the receiver, so this channel closes when that thread ends.
    alive: watch::Sender<()>,
}

/// The other end of a new [`Outbox`].
pub(crate) struct UnstartedWriter {
    shared: Arc<SharedWriter>,
    inbox: Inbox,
    readers: Arc<ReaderPool>,
    publisher: StatePublisher,
    unstored: Arc<Unstored>,
    alive: watch::Receiver<()>,
}

impl UnstartedWriter {
    /// Starts the writer's thread, which opens the outbox.
    pub(crate) fn start(self, setup: OutboxSetup) -> Result<JoinHandle<()>, Error> {
        let Self { shared, inbox, readers, publisher, unstored, alive } = self;
        let thread = std::thread::Builder::new().name("outbox".into()).spawn(move || {
            writer::run(setup, &shared, &inbox, readers, publisher, unstored);
            drop((shared, alive));
        });
        thread.map_err(|error| Error::System("start the outbox's thread", error))
    }
}

impl Outbox {
    /// Until the outbox is open, submissions wait.
    pub(crate) fn new(path: &Path, retention: OutboxSettings) -> (Self, UnstartedWriter) {
        let (sender, requests) = mpsc::channel();
        let (publisher, state) = StatePublisher::new(retention);
        let (alive, alive_receiver) = watch::channel(());
        let submitter = Submitter::new(sender, state);
        let readers = Arc::new(ReaderPool::new(path.into()));
        let writer = UnstartedWriter {
            shared: Arc::default(),
            inbox: Inbox { requests, queued: submitter.queued.clone() },
            readers: readers.clone(),
            publisher,
            unstored: submitter.unstored.clone(),
            alive: alive_receiver,
        };
        (Self { submitter, writer: Arc::downgrade(&writer.shared), readers, alive }, writer)
    }

    /// Waits for the end of the first attempt to open the outbox.
    pub(crate) async fn first_attempt(&self) -> Result<(), Error> {
        let mut state = self.subscribe();
        let state = state.wait_for(|state| state.clock.is_some() || state.write_error.is_some());
        match &*state.await.map_err(|_| Error::Stopping)? {
            WriterState { clock: None, write_error: Some(error), .. } => {
                Err(Error::CommitFailed(error.clone()))
            }
            _ => Ok(()),
        }
    }

    /// Returns false if the writer ends first.
    pub(crate) async fn opened(&self) -> bool {
        self.subscribe().wait_for(|state| state.clock.is_some()).await.is_ok()
    }

    pub(crate) fn clock(&self) -> Result<OutboxClock, Error> {
        self.submitter.state.borrow().clock.ok_or(Error::NotOpen)
    }

    pub(crate) async fn commit(&self, submission: Submission) -> CommitOutcome {
        self.ask(|done| WriterRequest::commit(submission, done)).await
    }

    /// Commits, or says why it could not.
    pub(crate) async fn commit_or_error(&self, submission: Submission) -> Result<(), Error> {
        match self.commit(submission).await {
            CommitOutcome::Stored => Ok(()),
            CommitOutcome::Failed => {
                Err(self.state().write_error.map_or(Error::Stopping, Error::CommitFailed))
            }
        }
    }

    /// Commits on the caller's own thread if no other link is busy. That saves two thread wake-ups.
    /// Call it only from a thread that may block on the disk.
    pub(crate) async fn commit_inline(&self, submission: Submission) -> CommitOutcome {
        let (done, outcome) = oneshot::channel();
        let shared = self.writer.upgrade();
        match shared.as_ref().and_then(|writer| writer.get()?.try_lock().ok()) {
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
        self.clock()?;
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

    /// Each destination's cursor, saved or not.
    pub(crate) async fn cursors(&self) -> HashMap<String, Head> {
        let (reply, cursors) = oneshot::channel();
        self.submitter.send(WriterRequest::GetCursors(reply));
        cursors.await.unwrap_or_default()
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

    pub(crate) fn state(&self) -> WriterState {
        self.submitter.state.borrow().clone()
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
