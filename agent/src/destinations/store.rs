//! A labtap store: `POST /v1/events`.

use std::io::Write;
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;
use jiff::Timestamp;
use reqwest::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, HeaderValue, RETRY_AFTER};
use reqwest::{Client, Response, StatusCode};

use super::courier::{Failure, Reply};
use crate::config::Destination;
use crate::http::{self, Unusable, unusable};
use crate::outbox::Batch;
use crate::text_file;

const MAX_REPLY_BYTES: usize = 64 << 10;

/// A smaller batch goes as it is.
const WORTH_PACKING: usize = 4 << 10;

pub(super) struct Target {
    destination: Destination,
    /// Made again after each failure, so that a replaced token or certificate needs no restart.
    client: Option<(Client, HeaderValue)>,
}

impl Target {
    pub(super) fn new(destination: Destination) -> Self {
        Self { destination, client: None }
    }

    pub(super) async fn send(&mut self, batch: &Batch) -> Reply {
        let fresh = || Ok((self.destination.reach().client()?, bearer(&self.destination)?));
        let (client, bearer) = match self.client.take().map_or_else(fresh, Ok) {
            Ok(client) => client,
            Err((key, problem)) => return Reply::Failed(Failure::new(format!("{key}: {problem}"))),
        };
        let reply = self.post(&client, bearer.clone(), batch).await.unwrap_or_else(|error| {
            let failure = Failure::new(self.destination.reach().unreached(&error));
            if error.is_timeout() && !error.is_connect() {
                Reply::TimedOut(failure)
            } else {
                Reply::Failed(failure)
            }
        });
        if !matches!(reply, Reply::Failed(_) | Reply::TimedOut(_)) {
            self.client = Some((client, bearer));
        }
        reply
    }

    async fn post(
        &self,
        client: &Client,
        bearer: HeaderValue,
        batch: &Batch,
    ) -> reqwest::Result<Reply> {
        let mut url = self.destination.url.0.0.clone();
        url.set_path(&format!(
            "{}/v1/events",
            url.path().trim_end_matches('/').trim_end_matches("/v1/events")
        ));
        let request = client
            .post(url)
            .header(AUTHORIZATION, bearer)
            .header(CONTENT_TYPE, "application/x-ndjson");
        let request = match (batch.body.len() >= WORTH_PACKING).then(|| gzip(&batch.body)) {
            Some(Ok(packed)) => request.header(CONTENT_ENCODING, "gzip").body(packed),
            _ => request.body(batch.body.clone()),
        };
        let response = request.send().await?;
        let refusal = Reply::Failed(refusal(&response));
        Ok(match response.status() {
            StatusCode::OK => serde_json::from_slice(&http::body(response, MAX_REPLY_BYTES).await?)
                .map_or(refusal, Reply::Receipt),
            StatusCode::CONFLICT => {
                serde_json::from_slice(&http::body(response, MAX_REPLY_BYTES).await?)
                    .map_or(refusal, Reply::Conflict)
            }
            StatusCode::PAYLOAD_TOO_LARGE => Reply::TooLarge,
            _ => refusal,
        })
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
