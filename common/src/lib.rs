//! What the agent and the store both need: settings files, private files, clients for HTTP and
//! TLS, and the one delivery loop.

pub mod delivery;
pub mod files;
pub mod net;
pub mod settings;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks a mutex and ignores poisoning. A panic ends the process, so no thread can see half-changed
/// data.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
