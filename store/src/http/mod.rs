//! The store's HTTP server.

mod events;
mod tls;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
pub use tls::Tls;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::{Error, Store, Token};

const MAX_CONNECTIONS: usize = 4096;

/// How long a peer has for its TLS handshake, and then for each request's headers.
const PATIENCE: Duration = Duration::from_secs(30);

pub enum Transport {
    /// Plain HTTP, on loopback only.
    Loopback,
    /// Plain HTTP on any address, behind a proxy that ends TLS.
    Plain,
    Tls(Tls),
}

pub struct Server {
    listener: TcpListener,
    address: SocketAddr,
    tls: Option<Arc<Tls>>,
    router: Router,
}

impl Server {
    pub async fn bind(
        store: Store,
        address: SocketAddr,
        transport: Transport,
    ) -> Result<Self, Error> {
        let tls = match transport {
            Transport::Loopback if !address.ip().is_loopback() => {
                return Err(Error::PlainHttp(address));
            }
            Transport::Loopback | Transport::Plain => None,
            Transport::Tls(tls) => Some(Arc::new(tls)),
        };
        let failed = |error| Error::Listen { address, error };
        let listener = TcpListener::bind(address).await.map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        let router = Router::new()
            .route("/v1/events", post(events::receive))
            .fallback(async || {
                Refusal::new(StatusCode::NOT_FOUND, "not_found", "there is no such route")
            })
            .with_state(Arc::new(events::Intake::new(Arc::new(store))));
        Ok(Self { listener, address, tls, router })
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// Serves until dropped. A batch is one transaction, so stopping at any moment is safe.
    pub async fn run(self) {
        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = room.clone().acquire_owned().await {
            let (socket, peer) = match self.listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                    continue;
                }
            };
            let (router, acceptor) =
                (self.router.clone(), self.tls.as_ref().map(|tls| tls.acceptor()));
            tokio::spawn(async move {
                let _ = socket.set_nodelay(true);
                match acceptor {
                    None => serve(socket, router).await,
                    Some(acceptor) => match tokio::time::timeout(PATIENCE, acceptor.accept(socket))
                        .await
                    {
                        Ok(Ok(socket)) => serve(socket, router).await,
                        Ok(Err(error)) => tracing::debug!("no TLS session with {peer}: {error}"),
                        Err(_) => {}
                    },
                }
                drop(place);
            });
        }
    }
}

async fn serve(socket: impl AsyncRead + AsyncWrite + Unpin, router: Router) {
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(128 << 10);
    if let Err(error) =
        http.serve_connection(TokioIo::new(socket), TowerToHyperService::new(router)).await
    {
        tracing::debug!("a connection ended early: {error}");
    }
}

async fn authenticate(store: &Arc<Store>, headers: &HeaderMap) -> Result<Token, Refusal> {
    let unknown = || {
        Refusal::new(
            StatusCode::UNAUTHORIZED,
            "unauthorized",
            "the token is missing, unknown or revoked",
        )
    };
    let credentials =
        headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let (_, secret) = credentials
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .ok_or_else(unknown)?;
    let secret = secret.trim().to_owned();
    store.blocking(move |store| store.authenticate(&secret)).await?.ok_or_else(unknown)
}

/// Any reply but success: `{"error": CODE, "message": TEXT}`.
struct Refusal {
    status: StatusCode,
    code: &'static str,
    message: String,
}

impl Refusal {
    fn new(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, code, message: message.into() }
    }

    fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message)
    }

    fn forbidden(message: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, "forbidden", message)
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        tracing::error!("{error}");
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "unavailable",
            "the store cannot reach its data; see its log",
        )
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let challenge = (self.status == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        let body = Json(serde_json::json!({ "error": self.code, "message": self.message }));
        (self.status, challenge, body).into_response()
    }
}
