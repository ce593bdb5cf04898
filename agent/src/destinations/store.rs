//! A labtap store: its routes for events, payloads and heartbeats.

use std::io::Write;
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;
use jiff::Timestamp;
use labtap_protocols::audit::Hash;
use reqwest::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, HeaderValue, RETRY_AFTER};
use reqwest::tls::TlsInfo;
use reqwest::{Client, RequestBuilder, Response, StatusCode};
use serde::Deserialize;
use serde_json::Value;

use super::courier::{Failure, Reply};
use crate::config::Destination;
use crate::http::{self, Unusable, unusable};
use crate::outbox::Batch;
use crate::{certificates, text_file};

const MAX_REPLY_BYTES: usize = 64 << 10;

/// A smaller batch goes as it is.
const WORTH_PACKING: usize = 4 << 10;

pub(super) struct Target {
    destination: Destination,
    /// Made again after each failure, so that a replaced token or certificate needs no restart.
    client: Option<(Client, HeaderValue)>,
    /// The certificate that the store last showed.
    certificate: Vec<u8>,
}

#[derive(Deserialize)]
struct ParcelReceipt {
    sha256: Hash,
}

impl Target {
    pub(super) fn new(destination: Destination) -> Self {
        Self { destination, client: None, certificate: Vec::new() }
    }

    pub(super) async fn send(&mut self, batch: &Batch) -> Reply {
        let (body, is_packed) = match (batch.body.len() >= WORTH_PACKING).then(|| gzip(&batch.body))
        {
            Some(Ok(packed)) => (packed, true),
            _ => (batch.body.clone(), false),
        };
        let read = |status, body: &[u8]| match status {
            StatusCode::OK => serde_json::from_slice(body).ok().map(Reply::Receipt),
            StatusCode::CONFLICT => serde_json::from_slice(body).ok().map(Reply::Conflict),
            StatusCode::PAYLOAD_TOO_LARGE => Some(Reply::TooLarge),
            _ => None,
        };
        let request = |request: RequestBuilder| {
            let request = request.header(CONTENT_TYPE, "application/x-ndjson").body(body);
            if is_packed { request.header(CONTENT_ENCODING, "gzip") } else { request }
        };
        self.post("events", request, read).await.unwrap_or_else(|failure| failure)
    }

    /// Succeeds only on a receipt for these very bytes.
    pub(super) async fn send_payloads(&mut self, parcel: Vec<u8>) -> Result<(), Reply> {
        let sha256 = Hash::of(&parcel);
        let read = |status, body: &[u8]| match status {
            StatusCode::OK => serde_json::from_slice(body)
                .is_ok_and(|receipt: ParcelReceipt| receipt.sha256 == sha256)
                .then_some(Ok(())),
            StatusCode::PAYLOAD_TOO_LARGE => Some(Err(Reply::TooLarge)),
            _ => None,
        };
        let request = |request: RequestBuilder| {
            request.header(CONTENT_TYPE, "application/octet-stream").body(parcel)
        };
        self.post("payloads", request, read).await?
    }

    /// Nothing depends on its arrival, and an older store does not know the route.
    pub(super) async fn send_heartbeat(&mut self, heartbeat: &Value) {
        let request = |request: RequestBuilder| {
            request.header(CONTENT_TYPE, "application/json").body(heartbeat.to_string())
        };
        let _ = self.post("heartbeat", request, |_, _| Some(())).await;
    }

    /// The certificates on either side that are about to expire.
    pub(super) fn warnings(&self) -> Vec<String> {
        let theirs = certificates::warning("the store's certificate", &self.certificate);
        self.destination.reach().expiring().chain(theirs).collect()
    }

    /// `read` gives nothing for a reply that is a refusal.
    async fn post<T>(
        &mut self,
        route: &str,
        fill: impl FnOnce(RequestBuilder) -> RequestBuilder,
        read: impl FnOnce(StatusCode, &[u8]) -> Option<T>,
    ) -> Result<T, Reply> {
        let reach = self.destination.reach();
        let fresh = || Ok((reach.client()?, bearer(&self.destination)?));
        let (client, bearer) =
            self.client.take().map_or_else(fresh, Ok).map_err(|(key, problem): Unusable| {
                Reply::Failed(Failure::new(format!("{key}: {problem}")))
            })?;
        let unreached = |error: reqwest::Error| {
            let failure = Failure::new(reach.unreached(&error));
            match error.is_timeout() && !error.is_connect() {
                true => Reply::TimedOut(failure),
                false => Reply::Failed(failure),
            }
        };
        let request = client.post(reach.route(route)).header(AUTHORIZATION, bearer.clone());
        let response = fill(request).send().await.map_err(unreached)?;
        let shown = response.extensions().get().and_then(TlsInfo::peer_certificate);
        shown.unwrap_or_default().clone_into(&mut self.certificate);
        let (status, refusal) = (response.status(), Reply::Failed(refusal(&response)));
        let body = match status {
            StatusCode::OK | StatusCode::CONFLICT => {
                http::body(response, MAX_REPLY_BYTES).await.map_err(unreached)?
            }
            _ => Vec::new(),
        };
        let answer = read(status, &body).ok_or(refusal)?;
        self.client = Some((client, bearer));
        Ok(answer)
    }
}

fn gzip(lines: &[u8]) -> std::io::Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::with_capacity(lines.len() / 4), Compression::fast());
    encoder.write_all(lines)?;
    encoder.finish()
}

/// Whether the files that a destination names can be used.
pub(crate) fn check(destination: &Destination) -> Result<(), Unusable> {
    bearer(destination).and_then(|_| destination.reach().client()).map(drop)
}

fn bearer(destination: &Destination) -> Result<HeaderValue, Unusable> {
    let path = &*destination.token_file;
    let token = text_file::read_secret(path).map_err(unusable("token_file", path))?;
    let mut header =
        HeaderValue::try_from(format!("Bearer {token}")).map_err(unusable("token_file", path))?;
    header.set_sensitive(true);
    Ok(header)
}

/// What a reply's status and headers say. Its body is never quoted, since anyone may have written it.
fn refusal(response: &Response) -> Failure {
    let status = response.status();
    let meaning = match status {
        StatusCode::UNAUTHORIZED => "the token is unknown or revoked; put a new one in token_file",
        StatusCode::FORBIDDEN => {
            "the token is not an agent's, or this stream belongs to an agent of another name"
        }
        StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED => {
            "nothing takes events there; check url"
        }
        StatusCode::PROXY_AUTHENTICATION_REQUIRED => "the proxy wants a login in its address",
        _ if status.is_redirection() => {
            "a redirect, which is never followed; set url to the final address"
        }
        _ if status.is_success() => {
            "the reply is not a receipt; a proxy or login page may be in the way"
        }
        _ => "the events are kept, and will be sent again",
    };
    let asked = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok());
    Failure { cause: format!("HTTP {status}: {meaning}"), retry_after: asked.and_then(retry_after) }
}

fn retry_after(value: &str) -> Option<Duration> {
    let date = || jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(value).ok();
    value
        .trim()
        .parse()
        .ok()
        .map(Duration::from_secs)
        .or_else(|| date()?.duration_since(Timestamp::now()).try_into().ok())
}
