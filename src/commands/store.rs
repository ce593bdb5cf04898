use std::io::{BufWriter, Write, stdout};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::ensure;
use clap::{ArgGroup, Args, Subcommand};
use labtap_agent::Logging;
use labtap_store::{Error, IfAbsent, Role, Server, Store, Tls, Transport};

use crate::output::{counted, table, verified};
use crate::runtime;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Run the store
    Serve(Serve),
    /// Create, list and revoke tokens
    #[command(subcommand)]
    Token(Token),
    /// Print every event's exact line, each stream in order
    Export(Data),
    /// Check every chain; non-zero when one is broken
    Verify(Data),
}

#[derive(Args)]
pub(super) struct Data {
    /// The store's folder
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
}

#[derive(Args)]
pub(super) struct Serve {
    #[command(flatten)]
    data: Data,
    /// The address to listen on
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8443")]
    listen: SocketAddr,
    /// The server's PEM certificate chain; read again when it changes
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Require client certificates signed by this PEM authority
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_client_ca: Option<PathBuf>,
    /// Speak plain HTTP beyond loopback, behind a proxy that ends TLS
    #[arg(long, conflicts_with = "tls_cert")]
    allow_http: bool,
}

#[derive(Subcommand)]
pub(super) enum Token {
    /// Print a new token; it cannot be shown again
    Create {
        #[command(flatten)]
        data: Data,
        /// agent, auditor or admin
        #[arg(long)]
        role: Role,
        /// Whose it is; give an agent's next token the same name, so that it keeps its streams
        #[arg(long)]
        name: String,
    },
    /// List tokens, without their secrets
    List(Data),
    /// Revoke one token, or all of a name
    #[command(group(ArgGroup::new("which").required(true).args(["id", "name"])))]
    Revoke {
        #[command(flatten)]
        data: Data,
        /// As `token list` shows it
        #[arg(long)]
        id: Option<i64>,
        #[arg(long)]
        name: Option<String>,
    },
}

impl Command {
    pub(super) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Serve(serve) => serve.run(),
            Self::Token(token) => token.run(),
            Self::Export(data) => {
                match data.open(IfAbsent::Fail)?.export(&mut BufWriter::new(stdout().lock())) {
                    Err(Error::Output(error)) => Err(error.into()),
                    exported => Ok(exported?),
                }
            }
            Self::Verify(data) => {
                let checked = data.open(IfAbsent::Fail)?.verify()?;
                for (flag, count) in checked.flagged {
                    writeln!(
                        stdout(),
                        "flagged, though well chained: {} ({flag})",
                        counted(count, "event")
                    )?;
                }
                Ok(verified(&mut stdout(), &checked.chains)?)
            }
        }
    }
}

impl Data {
    fn open(&self, if_absent: IfAbsent) -> Result<Store, Error> {
        open(&self.data_dir, if_absent)
    }
}

pub(super) fn open(data_dir: &Path, if_absent: IfAbsent) -> Result<Store, Error> {
    Store::open(data_dir, if_absent, labtap_agent::host("STORE", None, "labtap-store"))
}

impl Serve {
    fn run(self) -> anyhow::Result<()> {
        let _logging = Logging::to_stderr(tracing::Level::INFO);
        let transport = match self.tls_cert.zip(self.tls_key) {
            Some((certificate, key)) => {
                Transport::Tls(Tls::load(certificate, key, self.tls_client_ca)?)
            }
            None if self.allow_http => Transport::Plain,
            None => Transport::Loopback,
        };
        let store = self.data.open(IfAbsent::Create)?;
        tokio::runtime::Runtime::new()?.block_on(async {
            let stop = runtime::stop_signal()?;
            let server = Server::bind(store, self.listen, transport).await?;
            tracing::info!("the store is listening on {}", server.url());
            tokio::select! {
                reason = stop => tracing::info!("stopping: {reason}"),
                () = server.run() => anyhow::bail!("the listener ended unexpectedly"),
            }
            Ok(())
        })
    }
}

impl Token {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Create { data, role, name } => {
                writeln!(stdout(), "{}", data.open(IfAbsent::Create)?.create_token(&name, role)?)?
            }
            Self::List(data) => {
                let mut rows = vec![["ID", "NAME", "ROLE", "CREATED", "REVOKED"].map(String::from)];
                rows.extend(data.open(IfAbsent::Fail)?.tokens()?.into_iter().map(|token| {
                    let revoked = token.revoked.map_or("-".into(), |time| format!("{time:.0}"));
                    [
                        token.id.to_string(),
                        token.name,
                        token.role.to_string(),
                        format!("{:.0}", token.created),
                        revoked,
                    ]
                }));
                table(&mut stdout(), &rows)?;
            }
            Self::Revoke { data, id, name } => {
                let store = data.open(IfAbsent::Fail)?;
                let revoked = store.revoke_tokens(|token| {
                    Some(token.id) == id || Some(&token.name) == name.as_ref()
                })?;
                ensure!(
                    revoked > 0,
                    "no token in force matches\n  help: see `labtap store token list`"
                );
                writeln!(stdout(), "revoked {}", counted(revoked as u64, "token"))?;
            }
        }
        Ok(())
    }
}
