//! Limits the bytes that all links together keep in memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::sync::Notify;

/// A connection that buffers less than this never waits, so stalled large messages cannot block
/// ordinary ones.
const ALLOWANCE: usize = 64 << 10;

/// Together with the allowances of a listener's 256 connections, this makes 64 MiB.
const LIMIT: usize = 48 << 20;

#[derive(Clone, Default)]
pub(crate) struct Budget(Arc<Totals>);

#[derive(Default)]
struct Totals {
    buffered: AtomicUsize,
    freed: Notify,
}

/// One connection's part of the budget.
pub(crate) struct BudgetShare {
    budget: Budget,
    buffered: usize,
}

impl Budget {
    pub(crate) fn share(&self) -> BudgetShare {
        BudgetShare { budget: self.clone(), buffered: 0 }
    }
}

impl BudgetShare {
    pub(crate) fn set(&mut self, buffered: usize) {
        let totals = &self.budget.0;
        let before = std::mem::replace(&mut self.buffered, buffered);
        totals.buffered.fetch_add(buffered.wrapping_sub(before), Ordering::Relaxed);
        if buffered < before {
            totals.freed.notify_waiters();
        }
    }

    pub(crate) fn may_grow(&self) -> bool {
        self.buffered < ALLOWANCE || self.budget.0.buffered.load(Ordering::Relaxed) < LIMIT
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

impl Drop for BudgetShare {
    fn drop(&mut self) {
        self.set(0);
    }
}
