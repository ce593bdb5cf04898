//! How the command line talks to a running agent: one line of JSON each way, over loopback.
//!
//! The port and a secret are in a file in the data directory, so anyone who can read that directory
//! can send requests. Unlike a Unix socket, this works the same on every system.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use labtap_protocols::audit::{Draft, EventCode, Hash};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::Error;
use crate::destinations::SkipRequest;
use crate::destinations::backlog_file::ReceiptFile;
use crate::health::trace::TraceViewer;
use crate::outbox::Submission;
use crate::system::data_dir::{DataDir, random_secret};
use crate::system::identity;
use crate::system::memory_file::MemoryFile;

const MAX_CLIENTS: usize = 32;
const MAX_REQUEST_BYTES: u64 = 64 << 10;
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ControlRequest {
    Status,
    Trace { id: String },
    RecordPayloadRead { sha256: Hash, user: String, reason: Option<String> },
    Reload { user: String },
    Receipt(ReceiptFile),
    Skip(SkipRequest),
}

pub(crate) enum ControlResponse {
    Once(Value),
    /// A line for each read or write on the link, until the client disconnects.
    Trace(TraceViewer),
}

pub(crate) trait RequestHandler: Send + Sync + 'static {
    fn handle(
        &self,
        request: ControlRequest,
    ) -> impl Future<Output = Result<ControlResponse, Error>> + Send;
}

#[derive(Serialize, Deserialize)]
struct ControlAddress {
    address: SocketAddr,
    secret: String,
}

#[derive(Serialize, Deserialize)]
struct Envelope {
    secret: String,
    request: ControlRequest,
}

pub(crate) struct ControlServer {
    listener: TcpListener,
    /// Compared as a hash, so that the time taken reveals nothing about the secret.
    secret: Hash,
}

impl ControlServer {
    /// Also returns the text of the file that tells the command line where the agent listens.
    pub(crate) async fn bind() -> Result<(Self, String), Error> {
        let failed = |error| Error::System("listen for the command line", error);
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.map_err(failed)?;
        let control_address = ControlAddress {
            address: listener.local_addr().map_err(failed)?,
            secret: random_secret()?,
        };
        let server = Self { listener, secret: Hash::of(control_address.secret.as_bytes()) };
        Ok((server, serde_json::json!(control_address).to_string()))
    }

    pub(crate) async fn run(self, handler: Arc<impl RequestHandler>) {
        let mut clients = JoinSet::new();
        loop {
            while clients.try_join_next().is_some() {}
            if clients.len() >= MAX_CLIENTS {
                clients.join_next().await;
            }
            match self.listener.accept().await {
                Ok((socket, _)) => {
                    clients.spawn(serve_client(socket, self.secret, handler.clone()));
                }
                Err(_) => tokio::time::sleep(Duration::from_secs(1)).await,
            }
        }
    }
}

async fn serve_client(
    mut socket: TcpStream,
    secret: Hash,
    handler: Arc<impl RequestHandler>,
) -> Option<()> {
    let mut line = Vec::new();
    let mut reader = tokio::io::BufReader::new((&mut socket).take(MAX_REQUEST_BYTES));
    timeout(Duration::from_secs(2), reader.read_until(b'\n', &mut line)).await.ok()?.ok()?;
    let envelope = serde_json::from_slice(&line)
        .ok()
        .filter(|envelope: &Envelope| Hash::of(envelope.secret.as_bytes()) == secret)?;
    let (reply, viewer) = match handler.handle(envelope.request).await {
        Ok(ControlResponse::Once(value)) => (Ok(value), None),
        Ok(ControlResponse::Trace(viewer)) => (Ok(Value::Null), Some(viewer)),
        Err(error) => (Err(error.to_string()), None),
    };
    write_line(&mut socket, &reply).await?;
    let mut viewer = viewer?;
    loop {
        let traced = tokio::select! {
            traced = viewer.next() => traced?,
            _ = socket.read_u8() => return None,
        };
        write_line(&mut socket, &traced).await?;
    }
}

async fn write_line(socket: &mut TcpStream, line: &(impl Serialize + Sync)) -> Option<()> {
    timeout(TIMEOUT, socket.write_all(format!("{}\n", serde_json::json!(line)).as_bytes()))
        .await
        .ok()?
        .ok()
}

/// The lines that follow a response.
pub(crate) struct ResponseLines(BufReader<std::net::TcpStream>);

impl ResponseLines {
    /// Waits for the next line, with no timeout. Returns `None` once the agent has stopped.
    pub(crate) fn next<T: DeserializeOwned>(&mut self) -> Option<T> {
        self.0.get_ref().set_read_timeout(None).and_then(|()| self.read()).ok()
    }

    fn read<T: DeserializeOwned>(&mut self) -> std::io::Result<T> {
        let mut line = String::new();
        std::io::Read::take(&mut self.0, 16 << 20).read_line(&mut line)?;
        Ok(serde_json::from_str(&line)?)
    }
}

pub(crate) fn call<T: DeserializeOwned>(
    data_dir: &DataDir,
    request: ControlRequest,
) -> Result<(T, ResponseLines), Error> {
    let exchange = || -> std::io::Result<(Result<T, String>, ResponseLines)> {
        let (mut socket, secret) = connect(&data_dir.control()).or_else(|error| {
            let in_memory = data_dir.control_in_memory();
            connect(in_memory.as_ref().and_then(MemoryFile::believed_path).ok_or(error)?)
        })?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.write_all(
            format!("{}\n", serde_json::json!(Envelope { secret, request })).as_bytes(),
        )?;
        let mut rest = ResponseLines(BufReader::new(socket));
        Ok((rest.read()?, rest))
    };
    let (answer, rest) = exchange().map_err(Error::NoAnswer)?;
    Ok((answer.map_err(Error::FromAgent)?, rest))
}

/// Connects to the address in the file, and returns its secret too.
fn connect(file: &Path) -> std::io::Result<(std::net::TcpStream, String)> {
    let ControlAddress { address, secret } = serde_json::from_slice(&std::fs::read(file)?)?;
    Ok((std::net::TcpStream::connect_timeout(&address, TIMEOUT)?, secret))
}

/// The event for a read of a payload.
pub(crate) fn payload_read(sha256: Hash, user: String, reason: Option<String>) -> Submission {
    let draft =
        Draft::new(EventCode::AUDIT_PAYLOAD_ACCESSED).by(user).with("sha256", sha256.to_string());
    Submission::event(
        &identity::scope("payload", &sha256.to_string()).into(),
        Draft { reason, ..draft },
    )
}
