//! Tracks one connection: when it last carried traffic, and when and why it must close.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use labtap_common::lock;
use tokio_util::sync::CancellationToken;

use crate::system::budget::{Budget, BudgetShare};

#[derive(Debug)]
pub(crate) enum CloseReason {
    Closed,
    Failed(io::Error),
    /// Closed to make room for another connection.
    Evicted,
    /// A relay's other side is not connected.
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

    /// Returns when the connection has been idle for `length`. Idle time before this call does not
    /// count.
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

    /// Returns when the connection must close, with the reason.
    pub(crate) async fn closing(&self) -> CloseReason {
        self.activity.close.cancelled().await;
        if self.stop.is_cancelled() { CloseReason::Stopped } else { CloseReason::Evicted }
    }
}

/// Allows one connection at a time. A new connection replaces the old one, because the peer has
/// most likely restarted.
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

    /// Waits until the slot is free, without closing the connection that has it.
    pub(crate) async fn wait(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.turn.lock().await
    }

    pub(crate) fn is_taken(&self) -> bool {
        self.turn.try_lock().is_err()
    }
}
