use std::io;
use std::path::{Path, PathBuf};

use labtap_common::settings::ConfigError;
use labtap_protocols::audit::{ChainBreak, Hash};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    // The operator's to mend.
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(
        "another labtap agent is already running on {0}, and holds its lock\n  help: stop it, or give this one a data_dir of its own"
    )]
    AlreadyRunning(PathBuf),
    #[error(
        "there is no outbox in {0}\n  help: start the agent once with `labtap run`, or check data_dir"
    )]
    NoOutbox(PathBuf),
    #[error(
        "the outbox has format {found}, and this labtap reads up to {known}\n  help: install the newer labtap that wrote it"
    )]
    NewerFormat { found: i64, known: i64 },
    #[error(
        "the outbox holds no payload {0}\n  help: it may have passed its retention, or payloads may be set to \"none\""
    )]
    NoPayload(Hash),
    #[error("cannot {action} {path}: {error}{}", advice(error))]
    File { action: &'static str, path: PathBuf, error: io::Error },
    #[error("{0}")]
    Link(String),

    // The machine's.
    #[error("the outbox failed: {0}")]
    Database(#[from] rusqlite::Error),
    #[error("the outbox cannot be written: {0}")]
    Unwritable(String),
    #[error("the running agent did not answer: {0}")]
    Control(String),
    #[error("{0}")]
    Refused(String),
    #[error("cannot {0}: {1}")]
    System(&'static str, io::Error),
    #[error("{0} ended unexpectedly, so the agent stops")]
    EndedEarly(&'static str),
    #[error("cannot write the output: {0}")]
    Output(io::Error),

    // Evidence of damage or tampering.
    #[error(transparent)]
    Broken(#[from] ChainBreak),
    #[error("the outbox is damaged: {0}")]
    Damaged(String),
}

impl From<Error> for labtap_common::delivery::DeliveryFailure {
    fn from(error: Error) -> Self {
        Self::new(error.to_string())
    }
}

impl Error {
    /// Whether the outbox's file holds something that labtap never wrote.
    pub(crate) fn is_damage(&self) -> bool {
        use rusqlite::ErrorCode::{DatabaseCorrupt, NotADatabase};
        match self {
            Self::Database(rusqlite::Error::SqliteFailure(failure, _)) => {
                // A short read is of a page past the end of a file that was cut.
                matches!(failure.code, DatabaseCorrupt | NotADatabase)
                    || failure.extended_code.get() == rusqlite::ffi::SQLITE_IOERR_SHORT_READ
            }
            Self::Database(
                rusqlite::Error::InvalidColumnType(..)
                | rusqlite::Error::FromSqlConversionFailure(..)
                | rusqlite::Error::IntegralValueOutOfRange(..),
            ) => true,
            _ => matches!(self, Self::Damaged(_)),
        }
    }

    pub(crate) fn is_full_disk(&self) -> bool {
        let full = Some(rusqlite::ErrorCode::DiskFull);
        matches!(self, Self::Database(error) if error.sqlite_error_code() == full)
    }

    pub(crate) fn file(action: &'static str, path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| Self::File { action, path: path.into(), error }
    }
}

fn advice(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "\n  help: run this as the user who owns the data directory"
        }
        io::ErrorKind::ReadOnlyFilesystem => {
            "\n  help: set data_dir to a folder on a writable disk"
        }
        io::ErrorKind::StorageFull => "\n  help: make room on that disk",
        _ => "",
    }
}
