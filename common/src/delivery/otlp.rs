//! An OpenTelemetry collector, over OTLP/HTTP with JSON.

use labtap_protocols::formats::{StoredEvent, otlp};
use reqwest::header::{CONTENT_ENCODING, CONTENT_TYPE, HeaderMap};
use reqwest::{Client, StatusCode};

use super::{Blame, Destination, Failure};
use crate::net::http;

const MAX_REPLY_BYTES: usize = 64 << 10;

pub(super) struct Collector {
    destination: Destination,
    /// Made again after each failure, so that a replaced token or certificate needs no restart.
    client: Option<(Client, HeaderMap)>,
}

impl Collector {
    pub(super) fn new(destination: Destination) -> Self {
        Self { destination, client: None }
    }

    pub(super) async fn send(&mut self, events: &[StoredEvent]) -> Result<(), Failure> {
        let reach = self.destination.reach();
        let (client, headers) = match self.client.take() {
            Some(known) => known,
            None => (reach.client()?, self.destination.headers()?),
        };
        let body = otlp::request(events, jiff::Timestamp::now());
        let request = client.post(reach.route("logs")).headers(headers.clone());
        let request = match http::packed(&body) {
            Some(packed) => request.header(CONTENT_ENCODING, "gzip").body(packed),
            None => request.body(body),
        };
        let unreached = |error| Failure::new(reach.unreached(&error));
        let response =
            request.header(CONTENT_TYPE, "application/json").send().await.map_err(unreached)?;
        let (status, retry_after) = (response.status(), http::retry_after(&response));
        let body = http::body(response, MAX_REPLY_BYTES).await.map_err(unreached)?;
        // The reply's own text is never quoted, since anyone may have written it.
        let (blame, meaning) = match status {
            _ if status.is_success() => match otlp::rejected(&body) {
                Some(0) => {
                    self.client = Some((client, headers));
                    return Ok(());
                }
                Some(_) => (Blame::Content, "the collector rejected the record"),
                None => {
                    (Blame::Route, "the reply is not OTLP; a proxy or login page may be in the way")
                }
            },
            StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY => {
                (Blame::Content, "the collector refused the record")
            }
            StatusCode::PAYLOAD_TOO_LARGE => {
                (Blame::Size, "the record is too large for the collector")
            }
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                (Blame::Route, "the credential is refused; check token_file or headers_file")
            }
            _ if status.is_client_error() && status != StatusCode::TOO_MANY_REQUESTS
                || status.is_redirection() =>
            {
                (Blame::Route, "nothing takes OTLP logs there; check url")
            }
            _ => (Blame::Route, "the events are kept, and will be sent again"),
        };
        Err(Failure { cause: format!("HTTP {status}: {meaning}"), blame, retry_after })
    }
}
