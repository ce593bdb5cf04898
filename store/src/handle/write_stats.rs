//! The success rate and latency of this process's writes.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use labtap_common::lock;

use crate::error::Error;

/// The results of this process's writes of agents' batches.
#[derive(Default)]
pub(crate) struct WriteStats(pub(crate) Mutex<WriteHistory>);

impl WriteStats {
    pub(crate) fn time<T>(&self, write: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        let started = Instant::now();
        let result = write();
        let mut history = lock(&self.0);
        match result {
            Ok(_) => history.successes += 1,
            Err(_) => history.failures += 1,
        }
        if history.recent.len() == RECENT_WRITES {
            history.recent.pop_front();
        }
        history.recent.push_back((result.is_ok(), started.elapsed()));
        result
    }
}

#[derive(Default)]
pub(crate) struct WriteHistory {
    pub(crate) failures: u64,
    pub(crate) successes: u64,
    pub(crate) recent: VecDeque<(bool, Duration)>,
}

/// The success rate and the latency cover this many of the latest writes.
const RECENT_WRITES: usize = 2000;
