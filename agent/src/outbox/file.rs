//! The outbox's file: opens it, checks its format version, and notices if it is deleted.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use jiff::Timestamp;
use labtap_common::files::{ensure_file, sync_parent};
use rusqlite::{Connection, OpenFlags};

use crate::Error;
use crate::system::data_dir::is_deleted;

/// Step N takes the format from version N to N + 1.
///
/// Readers do not migrate, so they must work with every version. No step adds a table, because
/// salvage relies on each table starting at the same page in every outbox.
const MIGRATIONS: &[&str] = &[include_str!("schema.sql"), include_str!("version_2.sql")];

/// Smaller pages do not sync faster, and each page costs two system calls.
pub(super) const PAGE_BYTES: usize = 4096;

/// The size that the journal is cut back to. Only a large commit makes it longer.
pub(super) const JOURNAL_BYTES: u64 = 8 << 20;

/// The suffixes of a database's file and of SQLite's files beside it.
pub(super) const PARTS: [&str; 3] = ["-wal", "-shm", ""];

pub(super) fn open_for_writing(path: &Path) -> Result<Connection, Error> {
    // Create the file as private first. SQLite gives its journal files the same mode.
    ensure_file(path).map_err(Error::file("open", path))?;
    check_writable(path).map_err(Error::file("write", path))?;
    let mut connection = connect(path)?;
    let done = version(&connection)?;
    connection.execute_batch(&format!(
        "PRAGMA page_size = {PAGE_BYTES}; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
         PRAGMA wal_autocheckpoint = 1000; PRAGMA journal_size_limit = {JOURNAL_BYTES}; PRAGMA cache_size = -1024"
    ))?;
    if done < MIGRATIONS.len() {
        let transaction = connection.transaction()?;
        MIGRATIONS[done..].iter().try_for_each(|step| transaction.execute_batch(step))?;
        transaction.pragma_update(None, "user_version", MIGRATIONS.len())?;
        transaction.commit()?;
    }
    Ok(connection)
}

pub(super) fn open_for_reading(path: &Path) -> Result<Connection, Error> {
    let absent = || Error::NoOutbox(path.parent().unwrap_or(path).into());
    if !path.try_exists().map_err(Error::file("open", path))? {
        return Err(absent());
    }
    let connection = connect(path)?;
    connection.execute_batch("PRAGMA query_only = ON; PRAGMA cache_size = -256")?;
    if version(&connection)? == 0 { Err(absent()) } else { Ok(connection) }
}

/// Moves a salvaged outbox into place, if there is one. It is safe to run again after a crash
/// between its steps.
pub(super) fn finish_replacement(path: &Path) -> Result<(), Error> {
    let saved = with_suffix(path, ".saved");
    if !saved.exists() {
        return Ok(());
    }
    let aside = Timestamp::now().strftime("damaged-%Y%m%dT%H%M%S%.3fZ.db").to_string();
    let aside = path.with_file_name(aside);
    for part in PARTS.into_iter().filter(|part| with_suffix(path, part).exists()) {
        fs::rename(with_suffix(path, part), with_suffix(&aside, part))
            .map_err(Error::file("set aside", path))?;
    }
    sync_parent(path)
        .and_then(|()| fs::rename(&saved, path))
        .and_then(|()| sync_parent(path))
        .map_err(Error::file("replace", path))
}

pub(super) fn with_suffix(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

/// SQLite would open the file for reading, and fail later without the cause. This must not open the
/// file itself, because closing it would release the locks of the other connections.
#[cfg(unix)]
fn check_writable(path: &Path) -> io::Result<()> {
    use rustix::io::Errno;
    match rustix::fs::access(path, rustix::fs::Access::WRITE_OK) {
        Err(error @ (Errno::ACCESS | Errno::ROFS)) => Err(error.into()),
        _ => Ok(()),
    }
}

#[cfg(not(unix))]
fn check_writable(_: &Path) -> io::Result<()> {
    Ok(())
}

fn connect(path: &Path) -> Result<Connection, Error> {
    let connection = Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    connection.busy_timeout(Duration::from_secs(2))?;
    connection.set_prepared_statement_cache_capacity(48);
    Ok(connection)
}

fn version(connection: &Connection) -> Result<usize, Error> {
    let found: i64 = connection.query_row("PRAGMA user_version", [], |row| row.get(0))?;
    let newer = Error::NewerFormat { found, known: MIGRATIONS.len() as i64 };
    usize::try_from(found).ok().filter(|found| *found <= MIGRATIONS.len()).ok_or(newer)
}

/// A transaction that rolls back when dropped. Unlike rusqlite's, it caches `BEGIN` and `COMMIT`,
/// so they are not parsed each time.
pub(super) struct Transaction<'a>(&'a Connection);

impl<'a> Transaction<'a> {
    pub(super) fn begin(connection: &'a Connection) -> Result<Self, Error> {
        connection.prepare_cached("BEGIN IMMEDIATE")?.execute([])?;
        Ok(Self(connection))
    }

    pub(super) fn commit(self) -> Result<(), Error> {
        self.0.prepare_cached("COMMIT")?.execute([])?;
        Ok(())
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if !self.0.is_autocommit() {
            let _ = self.0.execute_batch("ROLLBACK");
        }
    }
}

/// The files that the writer has open. Writes to a deleted file succeed but are lost. So each
/// commit first checks that each path still leads to the same file.
pub(super) struct OpenFiles {
    files: [(PathBuf, Option<FileId>); 2],
    /// Their folder, if the system lets it be opened.
    folder: Option<File>,
}

type FileId = (u64, u64);

impl OpenFiles {
    pub(super) fn of(database: &Path) -> Self {
        let mut journal = database.as_os_str().to_owned();
        journal.push("-wal");
        let files = [database.into(), PathBuf::from(journal)]
            .map(|path| (path.clone(), file_id(&path).ok()));
        Self { files, folder: database.parent().and_then(|folder| File::open(folder).ok()) }
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        let Some((path, _)) =
            self.files.iter().find(|(path, opened)| file_id(path).ok() != *opened)
        else {
            return Ok(());
        };
        // A folder that was moved or cannot be reached may come back, so nothing is put in its place.
        let is_reachable = path.parent().is_some_and(Path::exists) && path.try_exists().is_ok();
        if is_reachable || self.folder.as_ref().is_some_and(is_deleted) {
            Err(Error::OutboxDeleted(path.clone()))
        } else {
            Err(Error::OutboxMoved(path.clone()))
        }
    }
}

#[cfg(unix)]
fn file_id(path: &Path) -> io::Result<FileId> {
    use std::os::unix::fs::MetadataExt;
    // Ask only for the inode. After a file's times are read, Linux updates them at the next write,
    // and that sync takes a third longer.
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};
        if let Ok(file) = statx(CWD, path, AtFlags::empty(), StatxFlags::INO) {
            return Ok((makedev(file.stx_dev_major, file.stx_dev_minor), file.stx_ino));
        }
    }
    path.metadata().map(|file| (file.dev(), file.ino()))
}

/// Windows does not let an open database be deleted or replaced.
#[cfg(not(unix))]
fn file_id(_: &Path) -> io::Result<FileId> {
    Ok((0, 0))
}
