//! The ballast is a file that reserves room, and is deleted when the disk fills. Saving a cursor
//! and deleting delivered events also need room. Without the ballast, an outbox on a full disk
//! could never drain.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use labtap_common::files::private;

use crate::system::data_dir::free_bytes;

/// Enough to merge the journal into the database, and for one step of pruning.
const BALLAST_BYTES: u64 = 12 << 20;

/// With less than this free, the disk counts as full.
const MIN_FREE_BYTES: u64 = 1 << 20;

pub(super) struct Ballast(PathBuf);

impl Ballast {
    pub(super) fn beside(outbox: &Path) -> Self {
        Self(outbox.with_file_name("ballast"))
    }

    /// Creates the ballast if it is missing. Returns false if the disk has too little room for the
    /// ballast and further writes.
    pub(super) fn reserve(&self) -> bool {
        let Some(free) = self.0.parent().and_then(free_bytes) else { return true };
        if self.0.exists() || free < 2 * BALLAST_BYTES {
            return self.0.exists() && free >= MIN_FREE_BYTES;
        }
        // Random bytes, so that a compressing file system cannot shrink them.
        let block: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(256 << 10).collect();
        let write = || -> io::Result<()> {
            let mut file = private().write(true).create(true).truncate(true).open(&self.0)?;
            (0..BALLAST_BYTES / block.len() as u64).try_for_each(|_| file.write_all(&block))
        };
        write().inspect_err(|_| self.release()).is_ok()
    }

    pub(super) fn release(&self) {
        let _ = std::fs::remove_file(&self.0);
    }

    /// Lets an agent start on a disk that filled while it was stopped.
    pub(super) fn release_if_full(&self) {
        if self.0.parent().and_then(free_bytes).is_some_and(|free| free < MIN_FREE_BYTES) {
            self.release();
        }
    }
}
