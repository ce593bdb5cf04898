//! The files that a running agent needs beside its outbox: the lock, its own key, and its address
//! for the command line.
//!
//! The agent has their contents in memory. So relays can start before the files are written, and
//! the files can be put back if they are deleted.

use std::sync::Mutex;

use labtap_common::{files, lock};
use labtap_protocols::audit::PseudonymKey;

use crate::system::data_dir::{DataDir, DataDirLock, random_secret, read_key_text, write_private};
use crate::system::memory_file::MemoryFile;
use crate::{Config, Error};

pub(super) struct DataFiles {
    folder: DataDir,
    lock: Mutex<Option<DataDirLock>>,
    /// The key, or why it cannot be read. `None` if the site's key is used.
    own_key: Option<Result<String, String>>,
    control_address: String,
    control_in_memory: Option<MemoryFile>,
}

impl DataFiles {
    /// Locks the data directory if an agent has used it before, and returns the pseudonym key.
    ///
    /// It only reads the disk, because any write may block. It fails only for a second agent or a wrong
    /// configuration: [`write`](Self::write) reports whatever else is wrong.
    pub(super) fn claim(
        config: &Config,
        control_address: String,
    ) -> Result<(Self, PseudonymKey), Error> {
        let folder = config.data_dir();
        let held = match folder.lock_file().exists().then(|| folder.lock()) {
            Some(Err(error @ Error::AlreadyRunning(_))) => return Err(error),
            locked => locked.and_then(Result::ok),
        };
        let path = folder.own_key();
        let invented = random_secret()?;
        let own_key =
            match config.settings.pseudonym_key_file {
                Some(_) => None,
                None if matches!(path.try_exists(), Ok(false)) => Some(Ok(invented.clone())),
                None => Some(read_key_text(&path).map_err(|error| {
                    Error::file("read the pseudonym key", &path)(error).to_string()
                })),
            };
        let key = match &own_key {
            None => config.pseudonym_key()?,
            // If the key is unreadable, relays run with another, and none of their events is stored.
            Some(own) => PseudonymKey::new(own.as_ref().unwrap_or(&invented).as_bytes()),
        };
        let control_in_memory =
            folder.control_in_memory().filter(|file| file.write(&control_address).is_ok());
        Ok((Self { folder, lock: held.into(), own_key, control_address, control_in_memory }, key))
    }

    /// Writes whichever of the files is missing. It comes before any event is stored, so that no
    /// event has a pseudonym whose key is lost.
    pub(super) fn write(&self) -> Result<(), Error> {
        let folder = &self.folder;
        folder.create()?;
        let mut held = lock(&self.lock);
        if held.as_ref().is_none_or(DataDirLock::is_deleted) {
            *held = Some(folder.lock()?);
        }
        drop(held);
        let control = folder.control();
        if std::fs::read(&control).ok().as_deref() != Some(self.control_address.as_bytes()) {
            // The outbox may be able to work without it, as on a full disk. A later call tries again.
            if files::replace_unsynced(&control, self.control_address.as_bytes()).is_ok() {
                self.remove_control_in_memory();
            }
        }
        if !folder.outbox().exists() {
            // The folders may be new. One that the agent may not read is not of its making.
            folder.0.ancestors().for_each(|path| drop(files::sync_parent(path)));
        }
        match &self.own_key {
            Some(Err(problem)) => Err(Error::UnreadableKey(problem.clone())),
            Some(Ok(key)) if !folder.own_key().exists() => {
                write_private(&folder.own_key(), key.as_bytes())
            }
            _ => Ok(()),
        }
    }

    fn remove_control_in_memory(&self) {
        let _ = self.control_in_memory.as_ref().map(MemoryFile::remove);
    }
}

impl Drop for DataFiles {
    fn drop(&mut self) {
        self.remove_control_in_memory();
    }
}
