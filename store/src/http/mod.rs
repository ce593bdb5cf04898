//! The store's HTTP server.

mod agents;
mod api_error;
mod auditors;
mod authorize;
mod body;
mod dispatch;
mod public;
mod routes;
mod sessions;
mod tls;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
pub use tls::Tls;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Semaphore;

use crate::access::enrolment::OTHER_AUTHORITY_NOTE;
use crate::error::Error;
use crate::handle::Store;
use crate::maintenance::background;

const MAX_CONNECTIONS: usize = 4096;

/// How long a client has for its TLS handshake, and then for each request's headers.
const HANDSHAKE_AND_HEADER_TIMEOUT: Duration = Duration::from_secs(30);

/// How long the store tries to sign a last checkpoint when it stops.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(10);

pub enum TlsMode {
    /// Plain HTTP on loopback. On any other address, the same as [`TlsMode::OwnAuthority`].
    Automatic,
    /// Plain HTTP on any address, behind a proxy that terminates TLS.
    Proxied,
    /// TLS with a certificate that the store makes and renews. It covers these names and the
    /// machine's own.
    OwnAuthority(Vec<String>),
    Certificate(Tls),
}

pub struct Server {
    store: Arc<Store>,
    listener: TcpListener,
    address: SocketAddr,
    tls: Option<Arc<Tls>>,
    router: Router,
}

/// The address of the client that opened a request's connection.
#[derive(Clone, Copy)]
struct PeerAddress(IpAddr);

impl Server {
    pub async fn bind(
        store: Store,
        address: SocketAddr,
        transport: TlsMode,
    ) -> Result<Self, Error> {
        let store = Arc::new(store);
        let is_proxied = matches!(transport, TlsMode::Proxied);
        let set_up_tls = move |store: &Arc<Store>| {
            let has_other = is_proxied || matches!(transport, TlsMode::Certificate(_));
            store.database.write(|sql| {
                match sql.note(OTHER_AUTHORITY_NOTE)?.unwrap_or(false) == has_other {
                    true => Ok(()),
                    false => sql.set_note(OTHER_AUTHORITY_NOTE, &has_other),
                }
            })?;
            match transport {
                TlsMode::Automatic if !address.ip().is_loopback() => {
                    Tls::from_own_authority(store, address.ip(), &[]).map(Some)
                }
                TlsMode::OwnAuthority(names) => {
                    Tls::from_own_authority(store, address.ip(), &names).map(Some)
                }
                TlsMode::Certificate(tls) => Ok(Some(tls)),
                TlsMode::Automatic | TlsMode::Proxied => Ok(None),
            }
        };
        let tls = store.run_blocking(set_up_tls).await?.map(Arc::new);
        let listen = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(cfg!(unix)).and_then(|()| socket.bind(address))?;
            let listener = socket.listen(MAX_CONNECTIONS as u32)?;
            listener.local_addr().map(|address| (listener, address))
        };
        let (listener, address) = listen().map_err(|error| Error::Listen { address, error })?;
        let router = dispatch::router(store.clone(), is_proxied, tls.is_some());
        Ok(Self { store, listener, address, tls, router })
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// Serves until `stop` completes. A batch is one transaction, so it is safe to stop at any
    /// time. Returns an error if the listener or a background task ends first.
    pub async fn run_until<T>(self, stop: impl Future<Output = T>) -> Result<T, Error> {
        let stopped = tokio::select! {
            stopped = stop => stopped,
            () = self.accept() => return Err(Error::TaskEnded("the listener")),
            () = background::run(self.store.clone()) => return Err(Error::TaskEnded("a background task")),
        };
        if let Ok(Err(error)) = tokio::time::timeout(
            SHUTDOWN_TIMEOUT,
            self.store.run_blocking(|store| background::finish(store)),
        )
        .await
        {
            tracing::warn!("{error}");
        }
        Ok(stopped)
    }

    async fn accept(&self) {
        let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let mut connections = tokio::task::JoinSet::new();
        while let Ok(slot) = slots.clone().acquire_owned().await {
            let (socket, peer) = match self.listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                    continue;
                }
            };
            let router = self.router.clone();
            let acceptor = self.tls.as_ref().map(|tls| tls.acceptor());
            while connections.try_join_next().is_some() {}
            connections.spawn(async move {
                let _ = socket.set_nodelay(true);
                match acceptor {
                    None => serve(socket, peer, router).await,
                    Some(acceptor) => match tokio::time::timeout(
                        HANDSHAKE_AND_HEADER_TIMEOUT,
                        acceptor.accept(socket),
                    )
                    .await
                    {
                        Ok(Ok(socket)) => serve(socket, peer, router).await,
                        Ok(Err(error)) => tracing::debug!("no TLS session with {peer}: {error}"),
                        Err(_) => {}
                    },
                }
                drop(slot);
            });
        }
    }
}

async fn serve(socket: impl AsyncRead + AsyncWrite + Unpin, peer: SocketAddr, router: Router) {
    let router = TowerToHyperService::new(router);
    let service = service_fn(|mut request: hyper::Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(PeerAddress(peer.ip().to_canonical()));
        router.call(request)
    });
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(HANDSHAKE_AND_HEADER_TIMEOUT)
        .max_buf_size(128 << 10);
    if let Err(error) = http.serve_connection(TokioIo::new(socket), service).await {
        tracing::debug!("a connection ended early: {error}");
    }
}
