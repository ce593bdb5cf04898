//! The store's errors, grouped by who can fix them.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use labtap_common::delivery::{DeliveryFailure, FailureKind};
use labtap_common::settings::ConfigError;
use labtap_protocols::audit::ChainBreak;
use labtap_protocols::delivery::backlog_file::BacklogFileError;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    // The operator can fix these.
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(
        "there is no store in {0}\n  help: give the --data-dir or --database-url that `labtap store serve` uses"
    )]
    NoStore(String),
    #[error(
        "this command needs the store's data directory, where its keys are\n  help: give --data-dir"
    )]
    NoDataDir,
    #[error(
        "{what} has format {found}, and this labtap reads up to {known}\n  help: install the newer labtap that wrote it"
    )]
    NewerFormat { what: &'static str, found: i64, known: i64 },
    #[error("cannot use {path}: {error}")]
    File { path: PathBuf, error: io::Error },
    #[error("cannot listen on {address}: {error}")]
    Listen { address: SocketAddr, error: io::Error },
    #[error("cannot use {path} for TLS: {problem}")]
    Tls { path: PathBuf, problem: String },
    #[error("the database's address is not of the form {scheme}://USER:PASSWORD@HOST/DATABASE")]
    DatabaseUrl { scheme: &'static str },
    #[error("{0}")]
    DatabaseTls(String),
    #[error(
        "the store is running\n  help: stop it first; agents keep their events until it is back"
    )]
    StoreRunning,
    #[error("that database already holds a store\n  help: give an empty database")]
    DatabaseNotEmpty,
    #[error(
        "the target has no table {table} that this user may use in a transaction\n  help: `labtap store mirror ddl {layout}` prints it; grant SELECT and INSERT"
    )]
    MirrorTable { table: String, layout: String },
    #[error(
        "this process does not have the pseudonym key of site {0}: give every process the same `keys` folder"
    )]
    MissingSiteKey(String),
    #[error("keys/{0} does not hold 64 hex digits")]
    SigningKey(&'static str),
    #[error(
        "the file names {signer} as its signing key, but there is no trusted key to compare that with\n  help: give --public-key, with the key that `labtap store key public` prints at the store"
    )]
    NoPublicKey { signer: String },
    #[error(
        "a stored filter has a parameter that this labtap does not know\n  help: install the newer labtap that wrote it"
    )]
    NewerFilter,

    // The caller asked for something wrong.
    #[error("{name}: {problem}")]
    Parameter { name: String, problem: String },
    #[error("there is no such {0}")]
    NotFound(&'static str),
    #[error("cannot import the file: {0}")]
    BacklogFile(BacklogFileError),
    #[error(transparent)]
    Request(#[from] RequestError),

    // The database or the operating system failed.
    #[error("the database failed: {0}")]
    Database(String),
    /// The database works, but refuses these values.
    #[error("the database refused a row: {0}")]
    Rejected(String),
    #[error("cannot {0}: {1}")]
    System(&'static str, io::Error),
    #[error("cannot write the output: {0}")]
    Output(io::Error),
    /// The store could not save how far a forwarding target has come. No event is at fault.
    #[error("{0}")]
    CursorsNotSaved(Box<Self>),
    #[error("{0} ended unexpectedly, so the store stops")]
    TaskEnded(&'static str),

    // Evidence of tampering.
    #[error(transparent)]
    Broken(#[from] ChainBreak),
    #[error("{0}")]
    Tampered(String),
}

/// Why the store refuses a request or a command. Over HTTP, each is a 400.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    // What an agent sent.
    #[error("{0}")]
    MalformedBatch(String),
    #[error("{0}")]
    MalformedPayloadBatch(String),
    #[error("the body is not a heartbeat (column {column})")]
    MalformedHeartbeat { column: usize },
    #[error(
        "the file was made with a token that is unknown here, or revoked\n  help: give the agent a new token, and export again"
    )]
    UnknownBacklogToken,
    #[error("the file's stream belongs to an agent of another name")]
    BacklogOfOtherAgent,

    // Names, rights and keys.
    #[error("a name must be 1 to 64 printable characters, with no space at either end")]
    InvalidName,
    #[error(
        "the name {0} is reserved for events that have no known user\n  help: choose another name"
    )]
    ReservedName(String),
    #[error("\"{0}\" is not a host name or an IP address")]
    InvalidHostName(String),
    #[error("there is already a user \"{0}\"")]
    UserExists(String),
    #[error(
        "a user cannot have the role agent\n  help: choose auditor or admin; an agent needs a token, not a user"
    )]
    AgentAccount,
    #[error("an agent may deliver events and nothing more, so it cannot have a permission")]
    AgentPermission,
    #[error("the key must have at least 16 characters, because a shorter one can be guessed")]
    ShortSiteKey,

    // There is nothing to change.
    #[error("the record is already closed")]
    AlreadyClosed,
    #[error("the record is already open")]
    AlreadyOpen,
    #[error("the anomaly is already signed off")]
    AlreadyReviewed,
    #[error("no destination or mirror \"{0}\" holds an event\n  help: see `labtap store status`")]
    NothingHeld(String),
}

impl Error {
    pub(crate) fn file(path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| Self::File { path: path.into(), error }
    }

    pub(crate) fn parameter(name: &str, problem: impl ToString) -> Self {
        let name = labtap_protocols::audit::shorten(name, 64).into_owned();
        Self::Parameter { name, problem: problem.to_string() }
    }

    pub(crate) fn random(error: io::Error) -> Self {
        Self::System("get random bytes", error)
    }

    pub(crate) fn is_tampering(&self) -> bool {
        matches!(self, Self::Broken(_) | Self::Tampered(_))
    }
}

impl From<Error> for DeliveryFailure {
    fn from(error: Error) -> Self {
        let kind = if matches!(error, Error::Rejected(_)) {
            FailureKind::Content
        } else {
            FailureKind::Other
        };
        Self::new(error.to_string()).with_kind(kind)
    }
}
