//! Bounds the bytes that all links together hold in memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::sync::Notify;

/// A connection that holds less than this never waits, so stalled large messages cannot starve
/// ordinary ones.
const ALLOWANCE: usize = 64 << 10;

/// With the allowances of a full listener, this makes 64 MiB.
const LIMIT: usize = 48 << 20;

#[derive(Clone, Default)]
pub(crate) struct Budget(Arc<Totals>);

#[derive(Default)]
struct Totals {
    held: AtomicUsize,
    freed: Notify,
}

/// One connection's part of the budget.
pub(crate) struct Share {
    budget: Budget,
    held: usize,
}

impl Budget {
    pub(crate) fn share(&self) -> Share {
        Share { budget: self.clone(), held: 0 }
    }
}

impl Share {
    pub(crate) fn set(&mut self, held: usize) {
        let (totals, before) = (&self.budget.0, std::mem::replace(&mut self.held, held));
        totals.held.fetch_add(held.wrapping_sub(before), Ordering::Relaxed);
        if held < before {
            totals.freed.notify_waiters();
        }
    }

    pub(crate) fn may_grow(&self) -> bool {
        self.held < ALLOWANCE || self.budget.0.held.load(Ordering::Relaxed) < LIMIT
    }

    pub(crate) async fn room(&self) {
        while !self.may_grow() {
            let freed = self.budget.0.freed.notified();
            if !self.may_grow() {
                freed.await;
            }
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
    }
}
