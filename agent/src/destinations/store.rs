//! A labtap store: `POST /v1/events`.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use reqwest::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, HeaderValue};
use reqwest::{Client, StatusCode};

use super::courier::{Failure, Reply};
use super::http;
use crate::config::Destination;
use crate::outbox::Batch;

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
        let fresh = || Ok((http::client(&self.destination)?, http::bearer(&self.destination)?));
        let (client, bearer) = match self.client.take().map_or_else(fresh, Ok) {
            Ok(client) => client,
            Err((key, problem)) => return Reply::Failed(Failure::new(format!("{key}: {problem}"))),
        };
        let reply = self.post(&client, bearer.clone(), batch).await.unwrap_or_else(|error| {
            let failure = http::unreached(&error, &self.destination);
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
        let refusal = Reply::Failed(http::refusal(&response));
        Ok(match response.status() {
            StatusCode::OK => {
                serde_json::from_slice(&http::body(response).await?).map_or(refusal, Reply::Receipt)
            }
            StatusCode::CONFLICT => serde_json::from_slice(&http::body(response).await?)
                .map_or(refusal, Reply::Conflict),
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
