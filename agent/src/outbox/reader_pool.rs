//! A pool of reading connections. The writer can close them all when it must replace the file.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError, RwLock, RwLockWriteGuard, TryLockError};

use labtap_common::lock;

use super::Reader;
use crate::Error;

pub(super) struct ReaderPool {
    path: PathBuf,
    idle: Mutex<Vec<Reader>>,
    gate: RwLock<()>,
}

impl ReaderPool {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, idle: Mutex::default(), gate: RwLock::default() }
    }

    /// Fails rather than waits while the file is repaired.
    pub(super) fn read<T>(
        &self,
        work: impl FnOnce(&Reader) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let _open = match self.gate.try_read() {
            Err(TryLockError::WouldBlock) => {
                return Err(Error::UnderRepair);
            }
            open => open,
        };
        let idle = lock(&self.idle).pop();
        let reader = idle.map_or_else(|| Reader::open(&self.path), Ok)?;
        let result = work(&reader);
        lock(&self.idle).push(reader);
        result
    }

    /// Closes every connection. None opens until the guard is dropped.
    pub(super) fn close(&self) -> RwLockWriteGuard<'_, ()> {
        let closed = self.gate.write().unwrap_or_else(PoisonError::into_inner);
        lock(&self.idle).clear();
        closed
    }
}
