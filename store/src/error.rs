use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use labtap_common::delivery::{DeliveryFailure, FailureKind};
use labtap_common::settings::ConfigError;
use labtap_protocols::audit::ChainBreak;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    // The operator's to mend.
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(
        "there is no store in {0}\n  help: give the --data-dir or --database-url that `labtap store serve` uses"
    )]
    NoStore(String),
    #[error("this needs the store's own folder, which holds its keys\n  help: give --data-dir")]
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
    #[error("{name}: {problem}")]
    Parameter { name: String, problem: String },
    #[error("there is no such {0}")]
    NotFound(&'static str),
    #[error("{0}")]
    Invalid(String),

    // The machine's.
    #[error("the database failed: {0}")]
    Database(String),
    /// The database is well, and will not have these values.
    #[error("the database refused a row: {0}")]
    Rejected(String),
    #[error("cannot {0}: {1}")]
    System(&'static str, io::Error),
    #[error("cannot write the output: {0}")]
    Output(io::Error),

    // Evidence of tampering.
    #[error(transparent)]
    Broken(#[from] ChainBreak),
    #[error("{0}")]
    Tampered(String),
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
