//! The files that a running agent needs beside its outbox: the lock, its own key, and its address
//! for the command line.
//!
//! The agent has their contents in memory. So relays can start before the files are written, and
//! the files can be put back if they are deleted.

use std::sync::Mutex;

use labtap_common::{files, lock};
use labtap_protocols::audit::PseudonymKey;

use crate::system::data_dir::{DataDir, DataDirLock, random_secret, read_key_text, write_private};
use crate::{Config, Error};

pub(super) struct DataFiles {
    folder: DataDir,
    lock: Mutex<Option<DataDirLock>>,
    /// `None` if the site's key is used.
    own_key: Option<String>,
    control_address: String,
}

impl DataFiles {
    /// Locks the data directory, and returns the pseudonym key. A directory that cannot be written
    /// is no error here: `write` reports that.
    pub(super) fn claim(
        config: &Config,
        control_address: String,
    ) -> Result<(Self, PseudonymKey), Error> {
        let folder = config.data_dir();
        let _ = folder.create();
        let held = match folder.lock() {
            Err(error @ Error::AlreadyRunning(_)) => return Err(error),
            locked => locked.ok(),
        };
        let path = folder.own_key();
        let failed = Error::file("read the pseudonym key", &path);
        let own_key = match config.settings.pseudonym_key_file {
            Some(_) => None,
            None if path.try_exists().map_err(&failed)? => {
                Some(read_key_text(&path).map_err(&failed)?)
            }
            None => Some(random_secret()?),
        };
        let key = own_key
            .as_ref()
            .map_or_else(|| config.pseudonym_key(), |key| Ok(PseudonymKey::new(key.as_bytes())))?;
        let files = Self { folder, lock: held.into(), own_key, control_address };
        Ok((files, key))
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
            // The outbox may be able to work without it, as on a full disk.
            if let Err(error) = files::replace_unsynced(&control, self.control_address.as_bytes()) {
                tracing::warn!("{}", Error::file("write", &control)(error));
            }
        }
        if !folder.outbox().exists() {
            // The folders may be new. One that the agent may not read is not of its making.
            folder.0.ancestors().for_each(|path| drop(files::sync_parent(path)));
        }
        let missing_key = self.own_key.as_ref().filter(|_| !folder.own_key().exists());
        missing_key.map_or(Ok(()), |key| write_private(&folder.own_key(), key.as_bytes()))
    }
}
