//! Decides when a damaged or deleted outbox is replaced.

use std::time::{Duration, Instant};

use super::failures::RETRY;
use super::opening::PrepareFolder;
use crate::Error;
use crate::outbox::OutboxDb;
use crate::outbox::reader_pool::ReaderPool;

/// The wait after a repair of damage, whether or not it succeeded.
const REPAIR_PERIOD: Duration = Duration::from_secs(20);

/// Each commit checks that the files are still there. An idle writer checks this often.
const CHECK_PERIOD: Duration = Duration::from_secs(5);

pub(super) struct Repair {
    /// What is wrong with the file, until it is repaired.
    fault: Option<Fault>,
    prepare_folder: PrepareFolder,
    last_attempt: Option<Instant>,
    not_before: Instant,
    check_at: Instant,
}

enum Fault {
    Damaged(String),
    Deleted(String),
}

impl Repair {
    pub(super) fn new(prepare_folder: PrepareFolder) -> Self {
        let now = Instant::now();
        Self {
            fault: None,
            prepare_folder,
            last_attempt: None,
            not_before: now,
            check_at: now + CHECK_PERIOD,
        }
    }

    /// Asks for a repair if the error calls for one.
    pub(super) fn handle_error(&mut self, error: &Error) {
        if matches!(error, Error::OutboxDeleted(_)) {
            self.fault = Some(Fault::Deleted(error.to_string()));
        } else if error.is_damage() {
            self.fault.get_or_insert(Fault::Damaged(error.to_string()));
        }
    }

    /// A reader's report may arrive late. One from before the last repair is about the old file.
    pub(super) fn handle_damage(&mut self, damage: String, found_at: Instant) {
        if self.last_attempt < Some(found_at) {
            self.fault.get_or_insert(Fault::Damaged(damage));
        }
    }

    pub(super) fn deadline(&self) -> Instant {
        if self.fault.is_some() { self.not_before } else { self.check_at }
    }

    /// Returns true if a repair was due and was tried.
    pub(super) fn run_if_due(&mut self, db: &mut OutboxDb, readers: &ReaderPool) -> bool {
        if self.check_at <= Instant::now() {
            self.check_at = Instant::now() + CHECK_PERIOD;
            match db.check_files() {
                // One of the other files may have been deleted, or may not have fitted on the disk.
                Ok(()) => drop((self.prepare_folder)()),
                Err(error) => self.handle_error(&error),
            }
        }
        let started = Instant::now();
        let Some(fault) = self.fault.take_if(|_| self.not_before <= started) else { return false };
        let closed = readers.close();
        let (cause, repaired) = match &fault {
            Fault::Damaged(cause) => (cause, db.replace_damaged(cause)),
            Fault::Deleted(cause) => {
                (cause, (self.prepare_folder)().and_then(|()| db.replace_deleted(cause)))
            }
        };
        drop(closed);
        self.last_attempt = Some(Instant::now());
        self.not_before = Instant::now()
            + match (&fault, &repaired) {
                (Fault::Damaged(_), _) => REPAIR_PERIOD,
                (Fault::Deleted(_), Ok(())) => Duration::ZERO,
                // The deletion may still be going on, and may have taken the copy too.
                (Fault::Deleted(_), Err(_)) => (3 * started.elapsed()).clamp(RETRY, REPAIR_PERIOD),
            };
        if let Err(error) = repaired {
            tracing::error!("{cause}, and cannot be repaired yet: {error}");
            self.fault = Some(fault);
        }
        true
    }
}
