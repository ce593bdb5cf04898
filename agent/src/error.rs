use std::io;
use std::path::{Path, PathBuf};

use labtap_common::delivery::DeliveryFailure;
use labtap_common::net::http::UnusableSetting;
use labtap_common::settings::ConfigError;
use labtap_protocols::audit::{ChainBreak, Hash};
use labtap_protocols::delivery::backlog_file::BacklogFileError;
use labtap_protocols::delivery::enrolment::EnrolmentCodeError;
use reqwest::StatusCode;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    // Mistakes that the operator can fix.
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
    #[error("the configuration has no store\n  help: add a [[destination]] with kind = \"store\"")]
    NoStore,
    #[error("it is not clear which store is meant\n  help: give --destination, one of: {}", stores.join(", "))]
    UnclearStore { stores: Vec<String> },
    #[error(
        "the configuration has no [applications]\n  help: add it, with listen and token_file, and run `labtap reload`"
    )]
    NoApplications,
    #[error("there is no link \"{id}\"\n  help: use one of: {}", known.join(", "))]
    NoLink { id: String, known: Vec<String> },
    #[error("no destination \"{0}\" holds an event that it refused\n  help: see `labtap status`")]
    NoHeldEvent(String),
    #[error("a new data_dir takes a restart of the agent; a reload is not enough")]
    DataDirChanged,
    #[error("cannot add to {0} automatically; edit it by hand")]
    ConfigNotEditable(PathBuf),
    /// A file that a destination's settings name, such as its token or certificate.
    #[error("{}", .0.1)]
    UnusableSetting(UnusableSetting),
    #[error(
        "{0}\n  help: put the key back, or delete the file to get a new key; then restart the agent"
    )]
    UnreadableKey(String),
    #[error("the agent is not running")]
    NotRunning,
    #[error("cannot use {path}: {error}")]
    ReceiptFile { path: PathBuf, error: BacklogFileError },
    #[error(
        "the receipt is for events that this outbox does not hold\n  help: export the backlog again"
    )]
    ForeignReceipt,
    #[error("{field}: {message}")]
    InvalidEvent { field: String, message: String },

    // Enrolment.
    #[error(transparent)]
    EnrolmentCode(#[from] EnrolmentCodeError),
    #[error("{0}")]
    AddressInCode(&'static str),
    #[error("this configuration already keeps its outbox in {0}\n  help: leave out --data-dir")]
    OutboxElsewhere(PathBuf),
    #[error(
        "{url} does not have the certificate authority whose fingerprint is in the code, so the code was not sent\n  help: check that the address leads to the store that made the code"
    )]
    WrongAuthority { url: String },
    #[error(
        "the store refuses this code: it has expired, is used up, or was made by another store\n  help: make a new one with `labtap store invite`"
    )]
    CodeRefused,
    #[error("{url} answered HTTP {status}, with no credential")]
    NoCredential { url: String, status: StatusCode },

    // Failures at the other end of a connection.
    /// A port or a server cannot be reached. The text says why, and what to do.
    #[error("{0}")]
    Connection(String),
    #[error("{0} closed without sending anything")]
    NoTraffic(String),
    #[error("{}", .0.cause)]
    Delivery(DeliveryFailure),
    #[error("HTTP {status}: {}", message.as_deref().unwrap_or("the reply did not come from the agent"))]
    EmitFailed { status: StatusCode, message: Option<String> },
    /// An error that the running agent sent to the command line, as text.
    #[error("{0}")]
    FromAgent(String),

    // Failures of this machine or this process.
    #[error("the outbox failed: {0}")]
    Database(#[from] rusqlite::Error),
    #[error("the outbox cannot be written: the folder of {0} was moved, or cannot be reached")]
    OutboxMoved(PathBuf),
    #[error("{0} was deleted or replaced while the agent was running")]
    OutboxDeleted(PathBuf),
    /// The cause of a failed commit, as the writer reported it.
    #[error("{0}")]
    CommitFailed(String),
    #[error("the outbox is being repaired")]
    UnderRepair,
    #[error("the outbox is not open yet")]
    NotOpen,
    #[error("the disk does not answer, so the agent stops without recording its stop")]
    StalledAtStop,
    #[error(
        "the running agent did not answer: {0}\n  help: if the disk of its data directory is full, read-only or stalled, its log says so"
    )]
    NoAnswer(io::Error),
    #[error("the agent is stopping")]
    Stopping,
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

impl From<Error> for DeliveryFailure {
    fn from(error: Error) -> Self {
        Self::new(error.to_string())
    }
}

impl Error {
    /// Whether the outbox's file contains something that labtap never wrote.
    pub(crate) fn is_damage(&self) -> bool {
        use rusqlite::ErrorCode::{DatabaseCorrupt, NotADatabase};
        match self {
            Self::Database(rusqlite::Error::SqliteFailure(failure, _)) => {
                // A short read means that the file was truncated, and a page lies past its end.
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
