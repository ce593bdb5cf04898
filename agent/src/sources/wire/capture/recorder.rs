//! Records the traffic of one relayed or tapped conversation. It submits, and never waits for a
//! commit: only the [`Gate`] does.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use jiff::Timestamp;
use labtap_common::lock;
use labtap_protocols::audit::{Direction, Scope};
use labtap_protocols::instrument::observer::{Observations, Observer};
use labtap_protocols::instrument::session::Entry;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::Capture;
use super::gate::{Gate, Ticket};
use crate::links::{elapsed, sleep_until};
use crate::outbox::{Custody, Gap, GapKind, Submission, Submitter};
use crate::sources::link_monitor::LinkMonitor;
use crate::system::budget::{BudgetShare, Lease};

/// Entries that no reply waits for stay queued this long. They then join the next message's commit,
/// and do not delay it with a sync of their own.
const LINGER: Duration = Duration::from_millis(20);

/// The skipped part of a message is reported when no more of it has come for this long.
const SKIP_QUIET_TIME: Duration = Duration::from_secs(1);

/// Bytes that the other side may have answered are never cut as noise. They count as answered for
/// this long after that side has spoken, which is longer than a decoder gathers noise.
const ANSWERED_TIME: Duration = Duration::from_mins(2);

/// The longest that reading pauses while other large messages are stored. Senders wait at least 15
/// seconds for a reply.
const MAX_ROOM_WAIT: Duration = Duration::from_secs(10);

/// While reading pauses, it checks this often whether room is still on its way.
const ROOM_CHECK_PERIOD: Duration = Duration::from_millis(20);

const OVERLOAD: &str =
    "the outbox is too slow for the traffic, or other links' messages fill the memory";

pub(crate) struct Recorder {
    pub(crate) gate: Gate,
    pub(super) share: BudgetShare,
    state: Mutex<RecorderState>,
    /// Tells the timer that the deadline may have changed.
    wake: Notify,
    outbox: Submitter,
    monitor: Arc<LinkMonitor>,
    /// In a printer's relay, the events' device is the printer, and not the PC that connects.
    is_printing: bool,
}

struct RecorderState {
    observer: Observer,
    scope: Arc<Scope>,
    queue: Vec<Entry>,
    /// When the queue must be submitted.
    due: Option<Duration>,
    /// The number of the commit that the queue will become.
    commit: u64,
    /// For each direction, the number of the commit with its latest entry.
    latest: [u64; 2],
    /// For each direction, when it last had input.
    heard_at: [Option<Duration>; 2],
    /// The part of a message that is being skipped, and when to report it.
    skipped: Option<(Gap, Duration)>,
    /// For each direction, whether `skipped` has bytes of it.
    has_skipped: [bool; 2],
    buffered: Lease,
    /// For each direction, whether its message was cut for lack of memory, and not for its size.
    is_cut_by_overload: [bool; 2],
    /// Whether traffic is only counted, because there is no memory to record it in.
    is_overloaded: bool,
}

impl Recorder {
    pub(crate) fn new(capture: &Capture, mut scope: Arc<Scope>) -> Self {
        let context = &capture.link.context;
        let mut observer = (capture.observer)();
        observer.handle_sender(scope.device.as_ref().map_or("", |device| &device.id));
        if let Some(printer) = &capture.printer {
            scope = Scope { device: printer.scope(None, None).device, ..(*scope).clone() }.into();
        }
        let share = context.budget.share();
        let state = RecorderState {
            observer,
            scope: scope.clone(),
            queue: Vec::new(),
            due: None,
            commit: 1,
            latest: [0; 2],
            heard_at: [None; 2],
            skipped: None,
            has_skipped: [false; 2],
            buffered: share.lease(0),
            is_cut_by_overload: [false; 2],
            is_overloaded: false,
        };
        Self {
            gate: Gate::new(context.outbox.clone(), scope, capture.on_failure),
            share,
            state: state.into(),
            wake: Notify::new(),
            outbox: context.outbox.clone(),
            monitor: capture.monitor.clone(),
            is_printing: capture.printer.is_some(),
        }
    }

    /// Records a chunk, and returns what it must wait for before it passes.
    pub(super) async fn observe(&self, from: Direction, bytes: &[u8]) -> Ticket {
        let has_room = self.wait_for_room().await;
        let ticket = self.gate.ticket();
        let other = from.opposite();
        let state = &mut *lock(&self.state);
        state.is_overloaded = !has_room;
        state.heard_at[from.index()] = Some(elapsed());
        self.monitor.traffic(&state.scope, from, bytes);

        state.observer.save(other);
        self.collect(state, &[other]);
        if state.has_skipped[other.index()] {
            state.report_skipped();
        }
        let mut awaited = state.latest[other.index()];

        state.observer.handle_input(from, bytes, elapsed());
        if self.gate.blocks() {
            // With `on_outbox_failure = "block"`, bytes also wait until they are stored themselves.
            state.observer.save(from);
        }
        let has_skipped = self.collect(state, &[from]);
        if !has_skipped {
            state.is_cut_by_overload[from.index()] = false;
        }
        if self.gate.blocks() {
            awaited = awaited.max(state.latest[from.index()]);
        }
        if awaited == state.commit {
            state.due = Some(Duration::ZERO);
        }
        self.finish_step(state);
        ticket.for_commit(awaited.min(state.commit - 1))
    }

    pub(super) fn is_overloaded(&self) -> bool {
        lock(&self.state).is_overloaded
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

    /// Records while `traffic` runs. It then submits whatever was left unfinished.
    pub(crate) async fn record_while<T>(&self, traffic: impl Future<Output = T>) -> T {
        let ended = tokio::select! {
            biased;
            ended = traffic => ended,
            never = self.run_timer() => match never {},
        };
        self.with_observer(|observer| observer.finish(elapsed()));
        self.update(|state| {
            state.report_skipped();
            state.due = Some(Duration::ZERO);
        });
        ended
    }

    async fn run_timer(&self) -> Infallible {
        loop {
            let deadline = lock(&self.state).deadline();
            tokio::select! {
                biased;
                () = self.wake.notified() => {}
                () = sleep_until(deadline) => self.update(|state| {
                    state.observer.handle_timeout(elapsed());
                    if state.skipped.as_ref().is_some_and(|(_, due)| *due <= elapsed()) {
                        state.report_skipped();
                    }
                }),
            }
        }
    }

    /// Pauses while other messages are stored, but never for a stalled disk. Returns false if the
    /// traffic must go on with no room.
    async fn wait_for_room(&self) -> bool {
        if self.share.has_room() {
            return true;
        }
        self.with_observer(Observer::forget_unawaited);
        let limit = Instant::now() + MAX_ROOM_WAIT;
        while !self.share.has_room() {
            let is_stalled = self.outbox.stalled_for().is_some();
            let is_committing = !self.gate.is_settled(lock(&self.state).commit - 1);
            let mut expects_room = !is_stalled && (is_committing || self.share.expects_room());
            if !is_stalled && !expects_room {
                // A message is worth more than the verdicts on earlier ones.
                self.update(|state| {
                    expects_room = state.observer.stop_waiting();
                    state.due = Some(Duration::ZERO);
                });
            }
            let may_wait = expects_room && !self.is_overloaded() && Instant::now() < limit;
            if !may_wait && !self.gate.blocks() {
                return false;
            }
            let _ = timeout(ROOM_CHECK_PERIOD, self.share.room()).await;
        }
        true
    }

    /// Applies a change that no input has caused.
    fn update(&self, change: impl FnOnce(&mut RecorderState)) {
        let state = &mut *lock(&self.state);
        state.is_overloaded = state.is_overloaded && !self.share.has_room();
        change(state);
        self.collect(state, &Direction::BOTH);
        self.finish_step(state);
    }

    /// Queues the observer's new entries, as traffic of the given directions. Returns true if it
    /// skipped any bytes.
    fn collect(&self, state: &mut RecorderState, directions: &[Direction]) -> bool {
        let Observations { entries, replies, skipped } = state.observer.take();
        replies.into_iter().for_each(|reply| self.monitor.replied(&state.scope, reply));
        for mut entry in entries {
            if let Entry::Event(draft) = &mut entry
                && let Some(from) = draft.direction
            {
                let heard_at = state.heard_at[from.opposite().index()];
                // A link that blocks passes nothing that is not stored, so it has no limit for noise.
                draft.is_acknowledged |=
                    self.gate.blocks() || heard_at.is_some_and(|at| elapsed() < at + ANSWERED_TIME);
            }
            state.enqueue(entry, directions);
        }
        if skipped > 0 && state.is_cut_by_overload[directions[0].index()] {
            let gap = Gap::new(GapKind::Overload, &state.scope, OVERLOAD, Timestamp::now());
            self.outbox.record_gap(Gap { bytes: skipped, ..gap });
        } else if skipped > 0 {
            state.add_skipped(skipped, directions[0]);
        }
        skipped > 0
    }

    /// Submits the queue if it is due. With no room, it is counted in a gap instead.
    fn finish_step(&self, state: &mut RecorderState) {
        if state.is_overloaded {
            state.observer.free_memory(elapsed());
            state.is_cut_by_overload = [true; 2];
            self.collect(state, &Direction::BOTH);
            self.drop_queue(state);
        } else if state.due.is_some_and(|due| due <= elapsed()) {
            self.submit_queue(state);
        }
        state.buffered.set(state.observer.buffered() + Entry::memory(&state.queue));
        self.wake.notify_one();
    }

    fn submit_queue(&self, state: &mut RecorderState) {
        let Some(submission) = state.take_queue() else { return };
        let summary = self.monitor.summarize(&submission.entries);
        let lease = self.share.lease_for_commit(Entry::memory(&submission.entries));
        self.outbox.submit_traffic(submission, lease, self.gate.on_settled(state.commit));
        state.commit += 1;
        self.monitor.report(&state.scope, summary);
    }

    fn drop_queue(&self, state: &mut RecorderState) {
        state.latest = state.latest.map(|latest| latest.min(state.commit - 1));
        if let Some(submission) = state.take_queue() {
            self.monitor.report(&state.scope, self.monitor.summarize(&submission.entries));
            self.outbox.record_failure(&submission, GapKind::Overload, OVERLOAD);
            submission.cleanup().into_iter().for_each(|cleanup| self.outbox.submit(cleanup));
        }
        if let Some((skipped, _)) = state.skipped.take() {
            self.outbox.record_gap(Gap {
                kind: GapKind::Overload,
                reason: OVERLOAD.into(),
                ..skipped
            });
        }
    }
}

impl RecorderState {
    fn deadline(&self) -> Option<Duration> {
        let skipped = self.skipped.as_ref().map(|(_, due)| *due);
        [self.due, skipped, self.observer.poll_timeout()].into_iter().flatten().min()
    }

    fn enqueue(&mut self, mut entry: Entry, directions: &[Direction]) {
        let has_traffic = match &mut entry {
            Entry::Event(draft) => {
                draft.time = Some(Timestamp::now());
                draft.payload.is_some()
            }
            Entry::SaveUnfinished { .. } => true,
            Entry::DropUnfinished { .. } => false,
        };
        // A message is submitted at once, so that its sync runs while the other side prepares its reply.
        if has_traffic {
            self.due = Some(Duration::ZERO);
        }
        self.due.get_or_insert_with(|| elapsed() + LINGER);
        directions.iter().for_each(|from| self.latest[from.index()] = self.commit);
        self.queue.push(entry);
    }

    fn take_queue(&mut self) -> Option<Submission> {
        self.due = None;
        let submission = Submission::new(&self.scope, std::mem::take(&mut self.queue));
        (!submission.entries.is_empty())
            .then_some(Submission { custody: Custody::Copy, ..submission })
    }

    fn add_skipped(&mut self, bytes: usize, from: Direction) {
        const REASON: &str =
            "a message is over the size limit; the rest of it was passed on and not stored";
        let new = || Gap::new(GapKind::TooLarge, &self.scope, REASON, Timestamp::now());
        let gap = self.skipped.take().map_or_else(new, |(gap, _)| gap);
        let gap = Gap { commits: 1, bytes: gap.bytes + bytes, last: Timestamp::now(), ..gap };
        self.skipped = Some((gap, elapsed() + SKIP_QUIET_TIME));
        self.has_skipped[from.index()] = true;
    }

    /// The gap goes with the traffic, so that a reply waits for it as it would for the message.
    fn report_skipped(&mut self) {
        self.has_skipped = [false; 2];
        if let Some((gap, _)) = self.skipped.take() {
            self.enqueue(gap.to_draft().into(), &Direction::BOTH);
        }
    }
}
