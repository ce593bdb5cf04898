//! The HTTP client for a labtap store's routes: events, payloads and heartbeats.

use std::time::Duration;

use jiff::Timestamp;
use labtap_common::delivery::{DeliveryFailure, Destination, FailureKind};
use labtap_common::net::http::UnusableSetting;
use labtap_common::net::{certificates, http};
use labtap_protocols::audit::{Hash, Head};
use reqwest::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, DATE, HeaderMap};
use reqwest::tls::TlsInfo;
use reqwest::{Body, Client, RequestBuilder, Response, StatusCode};
use serde::Deserialize;
use serde_json::Value;

use super::state::StoreReply;
use crate::outbox::Batch;

const MAX_REPLY_BYTES: usize = 64 << 10;

/// As long as a store waits for a body.
const LARGE_PAYLOAD_TIME: Duration = Duration::from_mins(2);

pub(super) struct StoreClient {
    destination: Destination,
    /// Made again after each failure, so that a replaced token or certificate needs no restart.
    client: Option<(Client, HeaderMap)>,
    /// The certificate that the store last showed.
    certificate: Vec<u8>,
}

/// What `doctor` learns by contacting a destination, without delivering any event.
pub(crate) struct ConnectionCheck {
    pub(crate) credential: Option<Result<String, String>>,
    /// How far our clock is ahead of the destination's.
    pub(crate) skew_seconds: Option<i64>,
    pub(crate) warnings: Vec<String>,
}

#[derive(Deserialize)]
struct PayloadReceipt {
    sha256: Hash,
}

impl StoreClient {
    pub(super) fn new(destination: Destination) -> Self {
        Self { destination, client: None, certificate: Vec::new() }
    }

    /// `gzipped` is the body in gzip, if the body is large enough to be worth compressing.
    pub(super) async fn send(&mut self, batch: &Batch, gzipped: Option<Vec<u8>>) -> StoreReply {
        let is_gzipped = gzipped.is_some();
        let body = gzipped.unwrap_or_else(|| batch.body.clone());
        let read = |status, body: &[u8]| match status {
            StatusCode::OK => serde_json::from_slice(body).ok().map(StoreReply::Receipt),
            StatusCode::CONFLICT => serde_json::from_slice(body).ok().map(StoreReply::Conflict),
            StatusCode::PAYLOAD_TOO_LARGE => Some(StoreReply::TooLarge),
            _ => None,
        };
        let request = |request: RequestBuilder| {
            let request = request.header(CONTENT_TYPE, "application/x-ndjson").body(body);
            if is_gzipped { request.header(CONTENT_ENCODING, "gzip") } else { request }
        };
        self.post("events", request, read).await.unwrap_or_else(|failure| failure)
    }

    pub(super) async fn send_payloads(&mut self, payload_batch: Vec<u8>) -> Result<(), StoreReply> {
        if payload_batch.is_empty() {
            return Ok(());
        }
        self.post_payloads(Hash::of(&payload_batch), |request| request.body(payload_batch)).await
    }

    /// For a batch that cannot be made smaller after a timeout. It gets more time instead.
    pub(super) async fn stream_payloads(
        &mut self,
        body: Body,
        length: usize,
        sha256: Hash,
    ) -> Result<(), StoreReply> {
        let timeout = self.destination.http_target().timeout.saturating_add(LARGE_PAYLOAD_TIME);
        self.post_payloads(sha256, |request| {
            request.header(CONTENT_LENGTH, length).timeout(timeout).body(body)
        })
        .await
    }

    /// Succeeds only if the receipt has this hash, that of the whole body.
    async fn post_payloads(
        &mut self,
        sha256: Hash,
        add_body: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<(), StoreReply> {
        let read = |status, body: &[u8]| match status {
            StatusCode::OK => serde_json::from_slice(body)
                .is_ok_and(|receipt: PayloadReceipt| receipt.sha256 == sha256)
                .then_some(Ok(())),
            StatusCode::PAYLOAD_TOO_LARGE => Some(Err(StoreReply::TooLarge)),
            _ => None,
        };
        let request = |request: RequestBuilder| {
            add_body(request.header(CONTENT_TYPE, "application/octet-stream"))
        };
        self.post("payloads", request, read).await?
    }

    /// Returns the store's head, if the reply has it. A heartbeat that fails is ignored.
    pub(super) async fn send_heartbeat(&mut self, heartbeat: &Value) -> Option<Head> {
        let request = |request: RequestBuilder| {
            request.header(CONTENT_TYPE, "application/json").body(heartbeat.to_string())
        };
        let read = |_, body: &[u8]| Some(serde_json::from_slice::<Value>(body).unwrap_or_default());
        serde_json::from_value(
            self.post("heartbeat", request, read).await.ok()?.get_mut("head")?.take(),
        )
        .ok()
    }

    pub(super) async fn check_connection(&mut self) -> Result<ConnectionCheck, String> {
        let target = self.destination.http_target();
        let (client, headers) = self.client().map_err(|(_, problem)| problem)?;
        let sent = client.get(target.route("agent")).headers(headers).send().await;
        let response = sent.map_err(|error| target.explain_error(&error))?;
        self.note_certificate(&response);
        let date = response.headers().get(DATE).and_then(|date| http::date(date.to_str().ok()?));
        let skew_seconds = date.map(|date| Timestamp::now().duration_since(date).as_secs());
        let is_ok = response.status() == StatusCode::OK;
        let refusal = refusal(&response).cause;
        let body = http::body(response, MAX_REPLY_BYTES).await.unwrap_or_default();
        let reply: Value = serde_json::from_slice(&body).unwrap_or_default();
        let name = Some(&reply["name"]).filter(|name| is_ok && name.is_string());
        let credential = Some(name.map(|name| format!("accepted as {name}")).ok_or(refusal));
        Ok(ConnectionCheck { credential, skew_seconds, warnings: self.warnings() })
    }

    /// Warnings about the certificates, ours or the store's, that will soon expire.
    pub(super) fn warnings(&self) -> Vec<String> {
        let theirs = certificates::warning("the store's certificate", &self.certificate);
        self.destination.http_target().expiry_warnings().chain(theirs).collect()
    }

    /// `read` returns `None` if the reply is a refusal.
    async fn post<T>(
        &mut self,
        route: &str,
        fill: impl FnOnce(RequestBuilder) -> RequestBuilder,
        read: impl FnOnce(StatusCode, &[u8]) -> Option<T>,
    ) -> Result<T, StoreReply> {
        let target = self.destination.http_target();
        let (client, headers) =
            self.client().map_err(|unusable| StoreReply::Failed(unusable.into()))?;
        let unreachable = |error: reqwest::Error| {
            let failure = DeliveryFailure::new(target.explain_error(&error));
            match error.is_timeout() && !error.is_connect() {
                true => StoreReply::TimedOut(failure),
                false => StoreReply::Failed(failure),
            }
        };
        let request = client.post(target.route(route)).headers(headers.clone());
        let response = fill(request).send().await.map_err(unreachable)?;
        self.note_certificate(&response);
        let status = response.status();
        let refusal = StoreReply::Failed(refusal(&response));
        let body = match status {
            StatusCode::OK | StatusCode::CONFLICT => {
                http::body(response, MAX_REPLY_BYTES).await.map_err(unreachable)?
            }
            _ => Vec::new(),
        };
        let answer = read(status, &body).ok_or(refusal)?;
        self.client = Some((client, headers));
        Ok(answer)
    }

    fn client(&mut self) -> Result<(Client, HeaderMap), UnusableSetting> {
        let fresh = || Ok((self.destination.http_target().client()?, self.destination.headers()?));
        self.client.take().map_or_else(fresh, Ok)
    }

    fn note_certificate(&mut self, response: &Response) {
        let shown = response.extensions().get().and_then(TlsInfo::peer_certificate);
        shown.unwrap_or_default().clone_into(&mut self.certificate);
    }
}

/// Describes a refusal from the reply's status and headers. The body is never quoted, because
/// anyone may have written it.
fn refusal(response: &Response) -> DeliveryFailure {
    let status = response.status();
    let meaning = match status {
        StatusCode::UNAUTHORIZED => "the token is unknown or revoked; put a new one in token_file",
        StatusCode::FORBIDDEN => {
            "the token is not an agent's, or this stream belongs to an agent with a different name"
        }
        StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED => {
            "that address does not accept events; check url"
        }
        StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
            "the proxy needs a user and password; put them in its address"
        }
        _ if status.is_redirection() => {
            "labtap does not follow a redirect; set url to the final address"
        }
        _ if status.is_success() => {
            "the reply is not a receipt; a proxy or login page may have answered instead"
        }
        _ => "the events are kept, and will be sent again",
    };
    DeliveryFailure {
        cause: format!("HTTP {status}: {meaning}"),
        kind: FailureKind::Refused,
        retry_after: http::retry_after(response),
    }
}
