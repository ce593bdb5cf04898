//! The outbox: a chained log of events in SQLite, with one writer.
//!
//! Its invariants:
//!
//! 1. A submission is stored whole or not at all, and is on disk before its caller hears so.
//! 2. Positions have no gaps. Only pruning removes events, only from the start, and never the last
//!    that was delivered.
//! 3. Each stream is a run of positions, and each line holds the hash of the one before it.
//! 4. A line's bytes never change, but for its place in the chain when a fork moves it.
//! 5. Pruning never passes a destination's cursor, and the quota never takes an only copy.
//! 6. Order and age never depend on the time of day.
//! 7. What could not be stored is counted, and becomes an event as soon as one can be.
//! 8. A line that no longer has its hash is never sent or chained anew.

mod ballast;
mod database;
mod fold;
mod fork;
mod gaps;
mod ledger;
#[cfg(test)]
mod model;
mod prune;
mod reader;
mod readers;
mod repeats;
mod salvage;
mod verify;
mod writer;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak, mpsc};
use std::thread::JoinHandle;
use std::time::Instant;

pub(crate) use fold::Notice;
pub(crate) use fork::{Fork, ForkCause};
use jiff::Timestamp;
use labtap_common::lock;
use labtap_protocols::audit::{BatchPlace, Draft, Head, Scope};
use labtap_protocols::instrument::session::{CommitOutcome, Entry};
pub(crate) use ledger::{Clock, Ledger, Policy};
pub(crate) use reader::{Batch, Reader, Standing};
use serde::de::DeserializeOwned;
use tokio::sync::{Semaphore, oneshot, watch};
use writer::{Request, Writer};

use self::gaps::Gaps;
use self::readers::Readers;
use crate::Error;

const MAX_POSTS: usize = 2048;
const STALLED: &str = "the outbox is stalled";

/// Things to store in one transaction.
#[derive(Clone, Debug)]
pub(crate) struct Submission {
    pub(crate) scope: Arc<Scope>,
    pub(crate) time: Timestamp,
    pub(crate) entries: Vec<Entry>,
    pub(crate) custody: Custody,
    /// Notes to set, or with no value to remove.
    pub(crate) notes: Vec<(String, Option<String>)>,
}

/// Who else has what a submission holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Custody {
    /// No one: it is the agent's own account of itself, which the quota never refuses.
    Own,
    /// Its sender or receiver.
    Copy,
    /// Its source, which keeps trying, so a failure leaves no gap.
    Retried,
    /// No one, once it is acknowledged. The quota never removes its payloads.
    OnlyCopy,
}

impl Submission {
    pub(crate) fn new(scope: &Arc<Scope>, entries: Vec<Entry>) -> Self {
        Self {
            scope: scope.clone(),
            time: Timestamp::now(),
            entries,
            custody: Custody::Own,
            notes: Vec::new(),
        }
    }

    pub(crate) fn event(scope: &Arc<Scope>, draft: Draft) -> Self {
        Self::new(scope, vec![draft.into()])
    }

    pub(crate) fn noting(mut self, key: impl Into<String>, value: Option<String>) -> Self {
        self.notes.push((key.into(), value));
        self
    }

    fn drafts(&self) -> impl Iterator<Item = &Draft> {
        self.entries.iter().filter_map(|entry| match entry {
            Entry::Event(draft) => Some(&**draft),
            _ => None,
        })
    }

    /// Whether it only reports text that was acknowledged and is held. The quota lets it pass, and
    /// if it fails it is tried again, since no sender will repeat it.
    fn is_owed(&self) -> bool {
        let is_owed = |entry: &Entry| match entry {
            Entry::Event(draft) => draft.fingerprint.is_none(),
            Entry::SaveUnfinished { .. } => false,
            Entry::DropUnfinished { .. } => true,
        };
        self.entries.iter().all(is_owed)
            && self.entries.iter().any(|entry| matches!(entry, Entry::DropUnfinished { .. }))
    }

    /// The bytes of traffic in it.
    fn traffic(&self) -> usize {
        let sizes = self.entries.iter().filter_map(|entry| match entry {
            // The events of a batch share one payload.
            Entry::Event(draft) if draft.batch_place == BatchPlace::Later => None,
            Entry::Event(draft) => draft.payload.as_ref().map(|payload| payload.bytes().len()),
            Entry::SaveUnfinished { text, .. } => Some(text.len()),
            Entry::DropUnfinished { .. } => None,
        });
        sizes.sum()
    }
}

/// What the writer tells those who watch it.
#[derive(Clone, Debug)]
pub(crate) struct Progress {
    /// Why the last commit of traffic failed, if it did.
    pub(crate) fault: Option<String>,
    quota: u64,
}

/// The way to the writer. Its queue is bounded: a caller waits for its answer, or takes one of a
/// fixed number of places.
#[derive(Clone)]
pub(crate) struct Outbox {
    requests: mpsc::Sender<Request>,
    /// How many requests the writer has yet to take.
    queued: Arc<AtomicUsize>,
    writer: Weak<Mutex<Writer>>,
    readers: Arc<Readers>,
    progress: watch::Receiver<Progress>,
    posts: Arc<Semaphore>,
    gaps: Arc<Mutex<Gaps>>,
    /// The writer holds the other end.
    alive: watch::Sender<()>,
    pub(crate) clock: Clock,
}

impl Outbox {
    pub(crate) fn start(ledger: Ledger) -> Result<(Self, JoinHandle<()>), Error> {
        let progress = Progress { fault: None, quota: ledger.policy.retention.quota.0 };
        let ((requests, inbox), (publisher, progress)) =
            (mpsc::channel(), watch::channel(progress));
        let (alive, held) = watch::channel(());
        let gaps = Arc::<Mutex<Gaps>>::default();
        let (clock, readers) = (ledger.clock, Arc::new(Readers::new(ledger.path.clone())));
        let writer = Writer::new(ledger, readers.clone(), publisher, gaps.clone());
        let (writer, queued) = (Arc::new(Mutex::new(writer)), Arc::<AtomicUsize>::default());
        let outbox = Self {
            requests,
            queued: queued.clone(),
            writer: Arc::downgrade(&writer),
            readers,
            progress,
            alive,
            posts: Semaphore::new(MAX_POSTS).into(),
            gaps,
            clock,
        };
        let thread = std::thread::Builder::new().name("outbox".into());
        let thread = thread.spawn(move || {
            writer::run(&writer, &inbox, &queued);
            drop((writer, held));
        });
        Ok((outbox, thread.map_err(|error| Error::System("start the outbox's thread", error))?))
    }

    pub(crate) async fn commit(&self, submission: Submission) -> CommitOutcome {
        self.ask(|done| Request::Commit(submission, done)).await
    }

    /// Commits, or says why it could not.
    pub(crate) async fn require(&self, submission: Submission) -> Result<(), Error> {
        match self.commit(submission).await {
            CommitOutcome::Stored => Ok(()),
            CommitOutcome::Failed => {
                Err(Error::Refused(self.fault().unwrap_or_else(|| "the agent is stopping".into())))
            }
        }
    }

    /// Commits on the caller's own thread when no other link is busy, which saves waking the
    /// writer's and then this one. Only for a thread that may wait as long as the disk does.
    pub(crate) async fn commit_here(&self, submission: Submission) -> CommitOutcome {
        let (done, outcome) = oneshot::channel();
        let shared = self.writer.upgrade();
        match shared.as_ref().and_then(|writer| writer.try_lock().ok()) {
            Some(mut writer)
                if self.queued.load(Ordering::SeqCst) == 0 && writer.serves_only(&submission) =>
            {
                let deadline = writer.deadline();
                writer.turn([Request::Commit(submission, done)].into_iter());
                if writer.deadline() < deadline {
                    self.send(Request::Wake);
                }
            }
            _ => self.send(Request::Commit(submission, done)),
        }
        drop(shared);
        outcome.await.unwrap_or(CommitOutcome::Failed)
    }

    /// Reads beside the writer, which repairs any damage that the reading meets.
    pub(crate) fn read<T>(
        &self,
        work: impl FnOnce(&Reader) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.readers.read(|reader| {
            work(reader).inspect_err(|error| {
                if error.is_damage()
                    && let Ok(place) = self.posts.clone().try_acquire_owned()
                {
                    self.send(Request::Damage(error.to_string(), Instant::now(), place));
                }
            })
        })
    }

    /// What a source noted in an earlier run.
    pub(crate) fn read_note<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        serde_json::from_str(&self.read(|reader| reader.note(key)).ok()??).ok()
    }

    /// Each note whose key starts with `prefix`, with the rest of its key. No id contains a line
    /// feed, so a prefix that ends an id with one matches the notes of one source only.
    pub(crate) fn read_notes<T: DeserializeOwned>(&self, prefix: &str) -> Vec<(String, T)> {
        let notes = self.read(|reader| reader.notes(prefix)).unwrap_or_default().into_iter();
        notes.filter_map(|(rest, value)| Some((rest, serde_json::from_str(&value).ok()?))).collect()
    }

    /// Records an event that may come again and again, and whose repeats fold into a count.
    pub(crate) fn notice(&self, notice: Notice, scope: &Arc<Scope>, draft: Draft) {
        match self.posts.clone().try_acquire_owned() {
            Ok(place) => self.send(Request::Notice(notice, scope.clone(), draft.into(), place)),
            Err(_) => self.lose(&Submission::event(scope, draft), STALLED),
        }
    }

    /// Commits without waiting, for a caller that a slow disk must not hold up.
    pub(crate) fn post(&self, submission: Submission) {
        match self.posts.clone().try_acquire_owned() {
            Ok(place) => self.send(Request::Post(submission, place)),
            Err(_) => self.lose(&submission, STALLED),
        }
    }

    /// Counts something that never reached the writer into a gap.
    pub(crate) fn lose(&self, submission: &Submission, cause: &str) {
        lock(&self.gaps).add(submission, cause);
    }

    /// Moves a destination's cursor, forward or back.
    ///
    /// It is saved with the next commit. A cursor that a crash loses costs only a resend.
    pub(crate) async fn move_cursor(&self, destination: &str, head: Head) {
        self.ask(|done| Request::Cursor(destination.into(), head, done)).await;
    }

    /// A destination's cursor, saved or not.
    pub(crate) async fn cursor(&self, destination: &str) -> Option<Head> {
        let (tell, cursor) = oneshot::channel();
        self.send(Request::TellCursor(destination.into(), tell));
        cursor.await.ok().flatten()
    }

    pub(crate) async fn save_cursors(&self) -> Result<(), Error> {
        self.require(Submission::new(&Arc::default(), Vec::new())).await
    }

    /// Takes up a changed configuration. No destination may be at work.
    pub(crate) async fn adopt(&self, policy: Policy) {
        self.ask(|done| Request::Adopt(policy.into(), done)).await;
    }

    pub(crate) async fn fork(&self, fork: Fork) -> CommitOutcome {
        self.ask(|done| Request::Fork(fork.into(), done)).await
    }

    /// Records every count and gap that is waiting for its time.
    pub(crate) async fn end_folds(&self) {
        self.ask(Request::EndFolds).await;
    }

    /// Saves the cursors and stops the writer.
    pub(crate) async fn close(&self) {
        self.ask(Request::Close).await;
    }

    /// Waits for the writer to end.
    pub(crate) async fn ended(&self) {
        self.alive.closed().await;
    }

    /// Why the last commit failed, if it did.
    pub(crate) fn fault(&self) -> Option<String> {
        self.progress.borrow().fault.clone()
    }

    pub(crate) fn quota(&self) -> u64 {
        self.progress.borrow().quota
    }

    /// Changes after each commit.
    pub(crate) fn progress(&self) -> watch::Receiver<Progress> {
        self.progress.clone()
    }

    async fn ask(
        &self,
        request: impl FnOnce(oneshot::Sender<CommitOutcome>) -> Request,
    ) -> CommitOutcome {
        let (done, outcome) = oneshot::channel();
        self.send(request(done));
        outcome.await.unwrap_or(CommitOutcome::Failed)
    }

    fn send(&self, request: Request) {
        self.queued.fetch_add(1, Ordering::SeqCst);
        let _ = self.requests.send(request);
    }
}
