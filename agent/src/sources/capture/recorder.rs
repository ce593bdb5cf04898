//! Records the traffic of one relayed or tapped conversation. Traffic waits only at the gate: a
//! reply waits until the message that it answers is on disk. Unless the link is set to `block`, the
//! reply also passes if that commit fails or takes too long.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use jiff::Timestamp;
use labtap_common::lock;
use labtap_protocols::audit::{Direction, Scope};
use labtap_protocols::instrument::observer::{Observations, Observer};
use labtap_protocols::instrument::session::{CommitOutcome, Entry};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout_at};

use super::Capture;
use crate::config::OnOutboxFailure;
use crate::links::{elapsed, sleep_until};
use crate::outbox::{Custody, Outbox, Submission};
use crate::sources::link_monitor::LinkMonitor;
use crate::system::budget::{BudgetShare, Lease};

/// A little under the promised 250 ms, because a timer can be late but never early.
const MAX_GATE_WAIT: Duration = Duration::from_millis(240);

/// Entries that no reply waits for stay queued this long. They then join the next message's commit,
/// and do not delay it with a sync of their own.
const LINGER: Duration = Duration::from_millis(20);

/// The most that is queued while the outbox is stalled. Further traffic is counted as a gap.
const MAX_QUEUED_BYTES: usize = 16 << 20;

/// The memory that is counted for an entry, apart from its payload.
const ENTRY_BYTES: usize = 1 << 10;

pub(crate) struct Recorder {
    state: Mutex<RecorderState>,
    wake: Notify,
    progress: watch::Sender<CommitProgress>,
    outbox: Outbox,
    monitor: Arc<LinkMonitor>,
    blocks: bool,
    /// In a printer's relay, the events' device is the printer, and not the PC that connects.
    is_printing: bool,
}

struct RecorderState {
    observer: Observer,
    scope: Arc<Scope>,
    queue: Vec<Entry>,
    queued_bytes: usize,
    /// When the queue must be committed.
    due: Option<Duration>,
    /// The number of the commit that the queue will become.
    commit: u64,
    /// For each direction, the number of the commit with its latest traffic.
    latest: [u64; 2],
    share: BudgetShare,
    buffered: Lease,
    is_over: bool,
}

#[derive(Clone, Copy, Default)]
struct CommitProgress {
    /// The last commit that has finished, whether it succeeded or failed.
    settled: u64,
    failures: u64,
}

/// What a chunk waits for before it is passed on.
pub(crate) struct Gate {
    commit: u64,
    deadline: Instant,
    failures: u64,
}

impl Recorder {
    pub(crate) fn new(capture: &Capture, scope: Arc<Scope>) -> Self {
        let context = &capture.link.context;
        let share = context.budget.share();
        let mut state = RecorderState {
            observer: (capture.observer)(),
            scope,
            queue: Vec::new(),
            queued_bytes: 0,
            due: None,
            commit: 1,
            latest: [0; 2],
            buffered: share.lease(0),
            share,
            is_over: false,
        };
        state.observer.handle_sender(state.scope.device.as_ref().map_or("", |device| &device.id));
        let printer = capture.printer.as_ref().map(|printer| printer.scope(None, None));
        if let Some(printer) = &printer {
            state.scope = Scope { device: printer.device.clone(), ..(*state.scope).clone() }.into();
        }
        Self {
            is_printing: printer.is_some(),
            state: state.into(),
            wake: Notify::new(),
            progress: watch::Sender::default(),
            outbox: context.outbox.clone(),
            monitor: capture.monitor.clone(),
            blocks: capture.on_failure == OnOutboxFailure::Block,
        }
    }

    pub(crate) fn observe(&self, from: Direction, bytes: &[u8]) -> Gate {
        let deadline = Instant::now() + MAX_GATE_WAIT;
        let failures = self.progress.borrow().failures;
        let latest = self.update(|state| {
            self.monitor.traffic(&state.scope, from, bytes);
            state.observer.save(from.opposite());
            state.observer.handle_input(from, bytes, elapsed());
        });
        // With `on_outbox_failure = "block"`, a message also waits until it is stored itself.
        let commit =
            if self.blocks { latest[0].max(latest[1]) } else { latest[from.opposite().index()] };
        Gate { commit, deadline, failures }
    }

    /// Waits for the gate's commit or its deadline. Returns false only if the link is set to
    /// `block` and a commit failed.
    pub(crate) async fn wait_at_gate(&self, gate: &Gate) -> bool {
        let mut progress = self.progress.subscribe();
        let settled = progress.wait_for(|progress| progress.settled >= gate.commit);
        if self.blocks {
            return settled.await.is_ok_and(|progress| progress.failures == gate.failures);
        }
        let _ = timeout_at(gate.deadline, settled).await;
        true
    }

    /// Returns at the outbox's next failure, if such a failure must close the link. Otherwise it
    /// never returns.
    pub(crate) async fn blocked(&self) {
        let mut progress = self.progress.subscribe();
        let before = progress.borrow().failures;
        let _ = progress.wait_for(|progress| self.blocks && progress.failures > before).await;
    }

    /// Sets the device after a reconnection. The conversation and its session id continue.
    pub(crate) fn set_device(&self, connection: &Scope) {
        let mut state = lock(&self.state);
        state.observer.handle_sender(connection.device.as_ref().map_or("", |device| &device.id));
        if !self.is_printing {
            state.scope =
                Scope { session_id: state.scope.session_id.clone(), ..connection.clone() }.into();
        }
    }

    pub(crate) fn with_observer(&self, change: impl FnOnce(&mut Observer)) {
        self.update(|state| change(&mut state.observer));
    }

    pub(crate) fn record_undelivered(&self, from: Direction) {
        self.with_observer(|observer| observer.handle_undelivered(from));
    }

    pub(crate) fn close(&self, from: Direction) {
        self.with_observer(|observer| observer.handle_close(from, elapsed()));
    }

    /// Records while `traffic` runs. It then records whatever was left unfinished.
    pub(crate) async fn record_while<T>(&self, traffic: impl Future<Output = T>) -> T {
        let traffic = async {
            let ended = traffic.await;
            Direction::BOTH.into_iter().for_each(|from| self.close(from));
            // Closing the outbound side may have produced a message. Close the inbound side again,
            // because it cannot answer that message.
            self.close(Direction::Inbound);
            self.update(|state| state.is_over = true);
            ended
        };
        tokio::join!(biased; traffic, self.record()).0
    }

    async fn record(&self) {
        loop {
            let (deadline, commit, is_over) = {
                let mut state = lock(&self.state);
                let is_due = state.due.is_some_and(|due| state.is_over || due <= elapsed());
                let commit = is_due.then(|| state.take_queue());
                (
                    [state.due, state.observer.poll_timeout()].into_iter().flatten().min(),
                    commit,
                    state.is_over,
                )
            };
            if let Some((number, submission)) = commit {
                let summary = self.monitor.summarize(&submission.entries);
                let scope = submission.scope.clone();
                let _submitted =
                    lock(&self.state).share.lease_for_commit(Entry::memory(&submission.entries));
                let outcome = self.outbox.commit(submission).await;
                self.progress.send_modify(|progress| {
                    progress.settled = number;
                    progress.failures += u64::from(outcome == CommitOutcome::Failed);
                });
                self.monitor.report(&scope, summary);
            } else if is_over {
                return;
            } else {
                tokio::select! {
                    biased;
                    () = self.wake.notified() => {}
                    () = sleep_until(deadline) => self.with_observer(|observer| observer.handle_timeout(elapsed())),
                }
            }
        }
    }

    /// Applies `change`, queues the observer's new entries, and returns [`RecorderState::latest`].
    fn update(&self, change: impl FnOnce(&mut RecorderState)) -> [u64; 2] {
        let state = &mut *lock(&self.state);
        change(state);
        state.buffered.set(state.observer.buffered() + state.queued_bytes);
        if !state.share.has_room() {
            state.observer.free_memory(elapsed());
        }
        let Observations { entries, replies, .. } = state.observer.take();
        replies.into_iter().for_each(|reply| self.monitor.replied(&state.scope, reply));
        let has_room = state.queue.is_empty()
            || state.queued_bytes < MAX_QUEUED_BYTES && state.share.has_room();
        if has_room {
            entries.into_iter().for_each(|entry| state.enqueue(entry));
        } else if !entries.is_empty() {
            self.outbox.record_gap(
                &Submission::new(&state.scope, entries),
                "the outbox is too slow for this link's traffic",
            );
            self.progress.send_modify(|progress| progress.failures += 1);
        }
        self.wake.notify_one();
        state.latest
    }
}

impl RecorderState {
    fn enqueue(&mut self, mut entry: Entry) {
        let traffic = match &mut entry {
            Entry::Event(draft) => {
                draft.time = Some(Timestamp::now());
                // A print job names no direction, and counts as inbound.
                let from = draft.direction.unwrap_or(Direction::Inbound);
                draft.payload.as_ref().map(|payload| (from, payload.bytes().len()))
            }
            Entry::SaveUnfinished { message, text } => Some((message.direction, text.len())),
            Entry::DropUnfinished { .. } => None,
        };
        if let Some((from, bytes)) = traffic {
            self.latest[from.index()] = self.commit;
            self.queued_bytes += bytes;
            self.due = Some(Duration::ZERO);
        }
        self.due.get_or_insert_with(|| elapsed() + LINGER);
        self.queued_bytes += ENTRY_BYTES;
        self.queue.push(entry);
    }

    fn take_queue(&mut self) -> (u64, Submission) {
        self.due = None;
        self.queued_bytes = 0;
        self.commit += 1;
        self.buffered.set(self.observer.buffered());
        (
            self.commit - 1,
            Submission {
                custody: Custody::Copy,
                ..Submission::new(&self.scope, std::mem::take(&mut self.queue))
            },
        )
    }
}
