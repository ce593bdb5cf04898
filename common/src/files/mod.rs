//! Files that only their owner can read, and that survive a power cut.
//!
//! A file or folder that root creates is given to the owner of its parent folder. So a command run
//! with `sudo` leaves nothing that the service cannot open.

pub mod text_file;

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// Options for a file that only its owner can read.
pub fn private() -> OpenOptions {
    #[cfg_attr(not(unix), expect(unused_mut))]
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
}

/// Creates a file that must not exist yet.
pub fn create_new(path: &Path) -> io::Result<File> {
    let file = private().write(true).create_new(true).open(path)?;
    chown_to_folder_owner(path);
    Ok(file)
}

/// Creates an empty file, unless the file exists.
pub fn ensure_file(path: &Path) -> io::Result<()> {
    match create_new(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        created => created.and_then(|_| sync_parent(path)),
    }
}

pub fn ensure_folder(path: &Path) -> io::Result<()> {
    make_folder(path, sync_parent)
}

/// Like `ensure_folder`, but it does not wait for the disk.
pub fn ensure_folder_unsynced(path: &Path) -> io::Result<()> {
    make_folder(path, |_| Ok(()))
}

fn make_folder(path: &Path, sync: fn(&Path) -> io::Result<()>) -> io::Result<()> {
    if path.is_dir() || path.as_os_str().is_empty() {
        return Ok(());
    }
    path.parent().map_or(Ok(()), |parent| make_folder(parent, sync))?;
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)?;
    chown_to_folder_owner(path);
    sync(path)
}

/// Replaces a file atomically, so that a power cut leaves the old one or the new one.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    write_through_temp_file(path, bytes, |temp| fs::rename(temp, path))
}

/// Like `replace`, but it does not wait for the disk. A power cut may leave the file empty.
pub fn replace_unsynced(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let temp = temp_beside(path);
    let written = create_new(&temp)
        .and_then(|mut file| file.write_all(bytes))
        .and_then(|()| fs::rename(&temp, path));
    written.inspect_err(|_| drop(fs::remove_file(temp)))
}

/// Writes a file atomically, unless the file exists. If two processes try at once, only one writes
/// it.
pub fn write_once(path: &Path, bytes: &[u8]) -> io::Result<()> {
    write_through_temp_file(path, bytes, |temp| match fs::hard_link(temp, path) {
        Err(_) if path.exists() => Ok(()),
        // The file system has no hard links.
        Err(_) => fs::rename(temp, path),
        Ok(()) => Ok(()),
    })
}

/// Syncs the folder, so that the file's name survives a power cut. Windows does not need this.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    match path.parent().filter(|parent| cfg!(unix) && !parent.as_os_str().is_empty()) {
        Some(parent) => File::open(parent)?.sync_all(),
        None => Ok(()),
    }
}

/// Raises the limit on open files. A few listeners with all their connections need more than the
/// usual soft limit of 1,024.
pub fn raise_open_file_limit() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    }
}

pub fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(bytes)
}

/// 256 random bits, in hex.
pub fn random_secret() -> io::Result<String> {
    random::<32>().map(hex::encode)
}

fn temp_beside(path: &Path) -> PathBuf {
    path.with_added_extension(format!("{:08x}.new", fastrand::u32(..)))
}

fn write_through_temp_file(
    path: &Path,
    bytes: &[u8],
    publish: impl FnOnce(&Path) -> io::Result<()>,
) -> io::Result<()> {
    let temp = temp_beside(path);
    let written = create_new(&temp)
        .and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()))
        .and_then(|()| publish(&temp));
    let _ = fs::remove_file(temp);
    written.and_then(|()| sync_parent(path))
}

#[cfg(unix)]
fn chown_to_folder_owner(path: &Path) {
    use std::os::unix::fs::{MetadataExt, lchown};
    if rustix::process::geteuid().is_root()
        && let Some(folder) = path.parent().and_then(|folder| folder.metadata().ok())
        && folder.uid() != 0
    {
        let _ = lchown(path, Some(folder.uid()), Some(folder.gid()));
    }
}

#[cfg(not(unix))]
fn chown_to_folder_owner(_: &Path) {}
