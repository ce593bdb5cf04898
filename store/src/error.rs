use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use labtap_protocols::audit::Break;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    // The operator's to mend.
    #[error("there is no store in {0}\n  help: give the --data-dir that `labtap store serve` uses")]
    NoStore(PathBuf),
    #[error(
        "the store has format {found}, and this labtap reads up to {known}\n  help: install the newer labtap that wrote it"
    )]
    NewerFormat { found: i64, known: i64 },
    #[error("cannot use {path}: {error}")]
    File { path: PathBuf, error: io::Error },
    #[error("cannot listen on {address}: {error}")]
    Listen { address: SocketAddr, error: io::Error },
    #[error(
        "{0} is not a loopback address, so tokens would cross the network in the clear\n  \
         help: give --tls-cert and --tls-key, or --allow-http behind a proxy that ends TLS"
    )]
    PlainHttp(SocketAddr),
    #[error("cannot use {path} for TLS: {problem}")]
    Tls { path: PathBuf, problem: String },
    #[error("{0}")]
    Invalid(String),

    // The machine's.
    #[error("the store's database failed: {0}")]
    Database(String),
    #[error("the system gave no random bytes: {0}")]
    Random(getrandom::Error),
    #[error("cannot write the output: {0}")]
    Output(io::Error),

    // Evidence of tampering.
    #[error(transparent)]
    Broken(#[from] Break),
}
