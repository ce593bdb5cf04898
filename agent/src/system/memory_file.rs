//! A small file in the system's memory that stands for a file on disk. No disk can delay or refuse
//! a write to it, and it outlasts a crash of the agent. Only Linux has a place for it.

use std::fs::{self, Metadata};
use std::io;
use std::path::{Path, PathBuf};

use labtap_common::files;

pub(crate) struct MemoryFile {
    path: PathBuf,
    owner: u32,
}

impl MemoryFile {
    /// This user's file for `on_disk`.
    #[cfg(target_os = "linux")]
    pub(crate) fn own(on_disk: &Path) -> Option<Self> {
        Self::of_user(rustix::process::geteuid().as_raw(), &std::path::absolute(on_disk).ok()?)
    }

    #[cfg(not(target_os = "linux"))]
    pub(crate) fn own(_: &Path) -> Option<Self> {
        None
    }

    /// The file that the owner of `on_disk` has for it, however that path is spelled.
    pub(crate) fn of_owner(on_disk: &Path) -> Option<Self> {
        Self::of_user(owner(&on_disk.metadata().ok()?)?, &on_disk.canonicalize().ok()?)
    }

    /// `None` if there is no file. Every user may create files in the folder, so one of another
    /// user does not count.
    pub(crate) fn believed_path(&self) -> Option<&Path> {
        let file = self.path.symlink_metadata().ok()?;
        (file.is_file() && owner(&file) == Some(self.owner)).then_some(&self.path)
    }

    pub(crate) fn write(&self, text: &str) -> io::Result<()> {
        files::replace_unsynced(&self.path, text.as_bytes())
    }

    pub(crate) fn remove(&self) -> io::Result<()> {
        fs::remove_file(&self.path)
    }

    #[cfg(target_os = "linux")]
    fn of_user(owner: u32, on_disk: &Path) -> Option<Self> {
        use rustix::fs::{Access, access};
        const FOLDER: &str = "/dev/shm";
        access(FOLDER, Access::WRITE_OK).ok()?;
        let place = labtap_protocols::audit::Hash::of(on_disk.as_os_str().as_encoded_bytes());
        let name = format!("labtap-{owner}-{}", hex::encode(&place.0[..8]));
        Some(Self { path: Path::new(FOLDER).join(name), owner })
    }

    #[cfg(not(target_os = "linux"))]
    fn of_user(_: u32, _: &Path) -> Option<Self> {
        None
    }
}

#[cfg(unix)]
fn owner(file: &Metadata) -> Option<u32> {
    Some(std::os::unix::fs::MetadataExt::uid(file))
}

#[cfg(not(unix))]
fn owner(_: &Metadata) -> Option<u32> {
    None
}
