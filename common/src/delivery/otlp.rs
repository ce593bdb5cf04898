//! An OpenTelemetry collector, over OTLP/HTTP with JSON.

use labtap_protocols::formats::{StoredEvent, otlp};
use reqwest::header::{CONTENT_ENCODING, CONTENT_TYPE, HeaderMap};
use reqwest::{Client, StatusCode};

use super::{DeliveryFailure, Destination, FailureKind};
use crate::net::http;

const MAX_REPLY_BYTES: usize = 64 << 10;

pub(super) struct OtlpClient {
    destination: Destination,
    /// Made again after each failure, so that a replaced token or certificate needs no restart.
    client: Option<(Client, HeaderMap)>,
}

impl OtlpClient {
    pub(super) fn new(destination: Destination) -> Self {
        Self { destination, client: None }
    }

    pub(super) async fn send(&mut self, events: &[StoredEvent]) -> Result<(), DeliveryFailure> {
        let target = self.destination.http_target();
        let (client, headers) = match self.client.take() {
            Some(known) => known,
            None => (target.client()?, self.destination.headers()?),
        };
        let body = otlp::request(events, jiff::Timestamp::now());
        let request = client.post(target.route("logs")).headers(headers.clone());
        let request = match http::gzip_if_large(&body) {
            Some(compressed) => request.header(CONTENT_ENCODING, "gzip").body(compressed),
            None => request.body(body),
        };
        let no_reply = |error| DeliveryFailure::new(target.explain_error(&error));
        let response =
            request.header(CONTENT_TYPE, "application/json").send().await.map_err(no_reply)?;
        let status = response.status();
        let retry_after = http::retry_after(&response);
        let body = http::body(response, MAX_REPLY_BYTES).await.map_err(no_reply)?;
        // The reply's text is never quoted, because it is untrusted.
        let (kind, meaning) = match status {
            _ if status.is_success() => match otlp::rejected(&body) {
                Some(0) => {
                    self.client = Some((client, headers));
                    return Ok(());
                }
                Some(_) => (FailureKind::Content, "the collector rejected the record"),
                None => (
                    FailureKind::Refused,
                    "the reply is not OTLP; a proxy or login page may have answered instead",
                ),
            },
            StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY => {
                (FailureKind::Content, "the collector refused the record")
            }
            StatusCode::PAYLOAD_TOO_LARGE => {
                (FailureKind::TooLarge, "the record is too large for the collector")
            }
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => (
                FailureKind::Refused,
                "the credential is refused; check token_file or headers_file",
            ),
            _ if status.is_client_error() && status != StatusCode::TOO_MANY_REQUESTS
                || status.is_redirection() =>
            {
                (FailureKind::Refused, "that address does not accept OTLP logs; check url")
            }
            _ => (FailureKind::Refused, "the events are kept, and will be sent again"),
        };
        Err(DeliveryFailure { cause: format!("HTTP {status}: {meaning}"), kind, retry_after })
    }
}
