//! What the agent and the store both need: settings files, private files, clients for HTTP and
//! TLS, and the one delivery loop.

mod backoff;
pub mod certificates;
pub mod delivery;
pub mod files;
pub mod http;
pub mod metrics;
pub mod settings;
pub mod text_file;
mod tls;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use backoff::Backoff;

/// A panic ends the process, so no one can see a poisoned lock's data half changed.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
