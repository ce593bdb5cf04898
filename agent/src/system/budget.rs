//! The one limit on the memory that traffic takes, from its first read to the end of its commit.
//!
//! Each connection has a share. It counts all that it holds: buffers, drafts, submissions that wait
//! for the disk, and messages that wait for a verdict. It asks for room before it parses more
//! input, and counts the result straight after. So each thread overshoots by one step at most.
//!
//! The largest share that needs room has the *turn*, and may grow outside the pool. So several of
//! the largest messages cannot each hold a part of the pool and wait for one another.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use labtap_common::lock;
use labtap_protocols::instrument::message::MAX_MESSAGE_BYTES;
use tokio::sync::Notify;

/// A share below this is small. An ordinary message needs no more.
const SMALL_SHARE: usize = 32 << 10;

const POOL: usize = 28 << 20;

/// Large shares stop here, which leaves the rest of the pool for ordinary messages.
const POOL_FOR_LARGE: usize = 20 << 20;

/// A large share waits while the others of its link hold this much. That leaves room for other links.
const LINK_FOR_LARGE: usize = 8 << 20;

/// The share with the turn stops here: the largest message, and what goes with it.
const TURN: usize = MAX_MESSAGE_BYTES + (4 << 20);

/// A share that has had the turn for this long without a change is stalled.
pub(crate) const TURN_IDLE_TIME: Duration = Duration::from_secs(1);

/// A link's handle on the budget.
#[derive(Clone, Default)]
pub(crate) struct Budget {
    pool: Arc<Pool>,
    /// The bytes in all shares of this link.
    link: Arc<AtomicUsize>,
}

#[derive(Default)]
struct Pool {
    totals: Mutex<Totals>,
    freed: Notify,
}

/// All counts, those of links and shares too, change only while this is locked.
#[derive(Default)]
struct Totals {
    used: usize,
    /// The part of `used` that a commit will free.
    committing: usize,
    /// The count of the share that has the turn.
    turn: Arc<AtomicUsize>,
    turn_changed_at: Option<Instant>,
}

/// One connection's part of the budget.
#[derive(Clone)]
pub(crate) struct BudgetShare {
    budget: Budget,
    held: Arc<AtomicUsize>,
}

/// Bytes that count against a share until this is dropped.
pub(crate) struct Lease {
    share: BudgetShare,
    bytes: usize,
    is_for_commit: bool,
}

impl Budget {
    /// A handle for another link, on the same pool.
    pub(crate) fn for_new_link(&self) -> Self {
        Self { pool: self.pool.clone(), link: Arc::default() }
    }

    pub(crate) fn share(&self) -> BudgetShare {
        BudgetShare { budget: self.clone(), held: Arc::default() }
    }
}

impl BudgetShare {
    pub(crate) fn lease(&self, bytes: usize) -> Lease {
        self.new_lease(bytes, false)
    }

    /// A lease that ends with a commit.
    pub(crate) fn lease_for_commit(&self, bytes: usize) -> Lease {
        self.new_lease(bytes, true)
    }

    /// Whether it may take more input. It takes the turn if it needs that, and is the largest.
    pub(crate) fn has_room(&self) -> bool {
        let mut totals = lock(&self.budget.pool.totals);
        let held = count(&self.held);
        if !Arc::ptr_eq(&totals.turn, &self.held) {
            let pooled = totals.pooled();
            let rest_of_link = count(&self.budget.link) - held;
            let fits = held < SMALL_SHARE && pooled < POOL
                || pooled < POOL_FOR_LARGE && rest_of_link < LINK_FOR_LARGE;
            // A very large share leaves the pool as soon as it can, which leaves room for a second one.
            if fits && held < LINK_FOR_LARGE || held <= count(&totals.turn) {
                return fits;
            }
            // The smaller share goes back into the pool, so the pool only shrinks.
            totals.turn = self.held.clone();
            totals.turn_changed_at = Some(Instant::now());
            self.budget.pool.freed.notify_waiters();
        }
        held < TURN
    }

    pub(crate) async fn room(&self) {
        while !self.has_room() {
            let freed = self.budget.pool.freed.notified();
            if !self.has_room() {
                freed.await;
            }
        }
    }

    /// Whether room is on its way: a large commit is running, or the share with the turn is busy.
    pub(crate) fn expects_room(&self) -> bool {
        let totals = lock(&self.budget.pool.totals);
        totals.committing >= 1 << 20
            || !Arc::ptr_eq(&totals.turn, &self.held)
                && totals.turn_changed_at.is_some_and(|at| at.elapsed() < TURN_IDLE_TIME)
    }

    fn new_lease(&self, bytes: usize, is_for_commit: bool) -> Lease {
        let mut lease = Lease { share: self.clone(), bytes: 0, is_for_commit };
        lease.set(bytes);
        lease
    }
}

impl Lease {
    pub(crate) fn set(&mut self, bytes: usize) {
        let before = std::mem::replace(&mut self.bytes, bytes);
        if bytes == before {
            return;
        }
        let BudgetShare { budget, held } = &self.share;
        let mut totals = lock(&budget.pool.totals);
        // Waiters are woken only when that may help them. Hundreds may wait while messages flow.
        let limits_reached = |totals: &Totals| {
            [totals.pooled() >= POOL, totals.pooled() >= POOL_FOR_LARGE, count(held) >= SMALL_SHARE]
        };
        let reached = limits_reached(&totals);
        let change = bytes.wrapping_sub(before);
        held.fetch_add(change, Ordering::Relaxed);
        budget.link.fetch_add(change, Ordering::Relaxed);
        totals.used = totals.used.wrapping_add(change);
        if self.is_for_commit {
            totals.committing = totals.committing.wrapping_add(change);
        }
        let has_turn = Arc::ptr_eq(&totals.turn, held);
        if has_turn {
            totals.turn_changed_at = Some(Instant::now());
        }
        let may_free_link = count(&budget.link).wrapping_sub(change) >= LINK_FOR_LARGE;
        if bytes < before && (has_turn || may_free_link || reached != limits_reached(&totals)) {
            budget.pool.freed.notify_waiters();
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.set(0);
    }
}

impl Totals {
    fn pooled(&self) -> usize {
        self.used - count(&self.turn)
    }
}

fn count(bytes: &AtomicUsize) -> usize {
    bytes.load(Ordering::Relaxed)
}

#[cfg(test)]
mod tests {
    use super::*;

    const READ: usize = 8 << 10;

    /// Grows each share while it has room, in a seeded order. One that reaches its size is freed,
    /// unless `is_stalled`. Returns how many reached their size, and the most that was in use.
    fn run(seed: u64, is_stalled: bool) -> (usize, usize, usize) {
        let mut random = fastrand::Rng::with_seed(seed);
        let budget = Budget::default();
        let links = [(); 3].map(|()| budget.for_new_link());
        let mut connections: Vec<_> = (0..random.usize(2..40))
            .map(|_| {
                let size = random.choice([READ, 1 << 20, MAX_MESSAGE_BYTES]).unwrap();
                (links[random.usize(..3)].share().lease(0), size)
            })
            .collect();
        let (total, mut finished, mut peak) = (connections.len(), Vec::new(), 0);
        loop {
            random.shuffle(&mut connections);
            let Some(index) = connections.iter().position(|(lease, _)| lease.share.has_room())
            else {
                return (finished.len(), total, peak);
            };
            let (lease, size) = &mut connections[index];
            for _ in 0..random.usize(1..200) {
                if lease.bytes < *size && lease.share.has_room() {
                    lease.set(lease.bytes + READ);
                }
            }
            peak = peak.max(lock(&budget.pool.totals).used);
            if lease.bytes >= *size {
                finished.push(Some(connections.swap_remove(index)).filter(|_| is_stalled));
            }
        }
    }

    #[test]
    fn every_message_gets_through_in_any_order_and_memory_stays_bounded() {
        for seed in 0..40 {
            let (finished, total, peak) = run(seed, false);
            assert_eq!(finished, total, "seed {seed}");
            assert!(peak.max(run(seed, true).2) <= POOL + TURN, "seed {seed}");
        }
    }

    #[test]
    fn link_full_of_stalled_messages_leaves_room_for_a_large_one_on_another() {
        let hog = Budget::default();
        let _stalled: Vec<_> = (0..256).map(|_| grow(&hog)).collect();
        assert!(grow(&hog.for_new_link()).bytes >= 4 << 20);
    }

    #[test]
    fn largest_message_fits_beside_a_stalled_one_on_another_link() {
        let budget = Budget::default();
        let (first, second) = (grow(&budget.for_new_link()), grow(&budget.for_new_link()));
        assert_eq!([first.bytes, second.bytes], [MAX_MESSAGE_BYTES; 2]);
    }

    /// A share that has grown as far as it may, up to the largest message.
    fn grow(budget: &Budget) -> Lease {
        let mut lease = budget.share().lease(0);
        while lease.bytes < MAX_MESSAGE_BYTES && lease.share.has_room() {
            lease.set(lease.bytes + READ);
        }
        lease
    }
}
