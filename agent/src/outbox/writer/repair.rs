//! Decides when a damaged outbox is repaired.

use std::time::{Duration, Instant};

use crate::outbox::OutboxDb;
use crate::outbox::reader_pool::ReaderPool;

/// The least time between two repairs, whether or not the first succeeded.
const REPAIR_PERIOD: Duration = Duration::from_secs(20);

pub(super) struct Repair {
    /// What is wrong with the file, until it is repaired.
    damage: Option<String>,
    last_attempt: Option<Instant>,
    not_before: Instant,
}

impl Repair {
    pub(super) fn new() -> Self {
        Self { damage: None, last_attempt: None, not_before: Instant::now() }
    }

    pub(super) fn request(&mut self, damage: String) {
        self.damage = Some(damage);
    }

    /// A reader's report may arrive late. One from before the last repair is about the old file.
    pub(super) fn is_new_damage(&self, found_at: Instant) -> bool {
        self.last_attempt < Some(found_at)
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.damage.as_ref().map(|_| self.not_before)
    }

    /// Returns true if a repair was due and was tried.
    pub(super) fn run_if_due(
        &mut self,
        now: Instant,
        db: &mut OutboxDb,
        readers: &ReaderPool,
    ) -> bool {
        let Some(damage) = self.damage.take_if(|_| self.not_before <= now) else { return false };
        let closed = readers.close();
        let saved = db.salvage(&damage);
        drop(closed);
        self.last_attempt = Some(Instant::now());
        self.not_before = Instant::now() + REPAIR_PERIOD;
        if let Err(error) = saved {
            tracing::error!("{damage}, and cannot be repaired yet: {error}");
            self.damage = Some(damage);
        }
        true
    }
}
