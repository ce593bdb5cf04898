//! What ties a connection to its link: when it last carried anything, and the way to close it.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use labtap_common::lock;
use tokio_util::sync::CancellationToken;

use super::budget::{Budget, BudgetShare};

#[derive(Debug)]
pub(crate) enum CloseReason {
    Closed,
    Failed(io::Error),
    /// To make room for another connection.
    Evicted,
    /// A relay's other side is not there.
    OtherSideMissing,
    /// The outbox failed, and the link may not run unaudited.
    Blocked,
    Stopped,
}

pub(crate) struct ConnectionHandle {
    pub(crate) activity: ConnectionActivity,
    pub(super) share: BudgetShare,
    stop: CancellationToken,
}

#[derive(Clone)]
pub(crate) struct ConnectionActivity {
    last: Arc<Mutex<Instant>>,
    close: CancellationToken,
}

impl ConnectionActivity {
    pub(super) fn last(&self) -> Instant {
        *lock(&self.last)
    }

    /// Ends once the connection has carried nothing for this long, counted from now at the earliest.
    pub(crate) async fn idle_for(&self, length: Duration) {
        *lock(&self.last) = Instant::now();
        while self.last().elapsed() < length {
            tokio::time::sleep_until((self.last() + length).into()).await;
        }
    }

    pub(super) fn evict(&self) {
        self.close.cancel();
    }
}

impl ConnectionHandle {
    pub(crate) fn new(stop: &CancellationToken, budget: &Budget) -> Self {
        let activity = ConnectionActivity {
            last: Arc::new(Mutex::new(Instant::now())),
            close: stop.child_token(),
        };
        Self { activity, stop: stop.clone(), share: budget.share() }
    }

    pub(crate) fn mark_active(&self) {
        *lock(&self.activity.last) = Instant::now();
    }

    /// Ends when the connection must.
    pub(crate) async fn closing(&self) -> CloseReason {
        self.activity.close.cancelled().await;
        if self.stop.is_cancelled() { CloseReason::Stopped } else { CloseReason::Evicted }
    }
}

/// A place for one connection at a time. The newest takes it, since the one before is most likely
/// a peer that has restarted.
#[derive(Default)]
pub(crate) struct ConnectionSlot {
    newest: Mutex<Option<ConnectionActivity>>,
    turn: tokio::sync::Mutex<()>,
}

impl ConnectionSlot {
    pub(crate) async fn take(&self, handle: &ConnectionHandle) -> tokio::sync::MutexGuard<'_, ()> {
        if let Some(previous) = lock(&self.newest).replace(handle.activity.clone()) {
            previous.evict();
        }
        self.wait().await
    }

    /// Waits for the seat to be given up.
    pub(crate) async fn wait(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.turn.lock().await
    }

    pub(crate) fn is_taken(&self) -> bool {
        self.turn.try_lock().is_err()
    }
}
