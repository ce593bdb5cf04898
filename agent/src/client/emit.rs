//! A program's side of the `[applications]` endpoint.

use std::time::Duration;

use labtap_common::files::text_file;
use labtap_common::net::http;
use labtap_common::net::http::HttpTarget;
use reqwest::header::CONTENT_TYPE;
use serde_json::Value;

use crate::sources::applications::{ID, ROUTE};
use crate::{Config, Error, Local};

/// Sends a request to the agent that `config` describes, and returns its receipt once it is on disk.
pub async fn emit(
    config: Config,
    request: Vec<u8>,
    idempotency_key: Option<&str>,
) -> Result<Value, Error> {
    let absent = || {
        Error::Refused("the configuration has no [applications]\n  help: add it, with listen and token_file, and run `labtap reload`".into())
    };
    let settings = config.settings.applications.clone().ok_or_else(absent)?;
    let token = text_file::read_secret(&settings.token_file)
        .map_err(Error::file("read", &settings.token_file))?;
    let address = match settings.listen.port() {
        0 => Local::open(config)?
            .status()?
            .links
            .into_iter()
            .find(|link| link.id == ID)
            .map(|link| link.address),
        _ => Some(settings.listen.to_string()),
    };
    let url = address
        .and_then(|address| format!("http://{address}{ROUTE}").parse().ok())
        .ok_or_else(|| Error::Refused("the agent is not running".into()))?;
    let target = HttpTarget::plain(url, Duration::from_secs(30));
    let mut post = target
        .client()
        .map_err(|(_, problem)| Error::Link(problem))?
        .post(target.url.0.clone())
        .bearer_auth(token);
    if let Some(key) = idempotency_key {
        post = post.header("Idempotency-Key", key);
    }
    let unreached = |error| Error::Link(target.explain_error(&error));
    let response = post
        .header(CONTENT_TYPE, "application/json")
        .body(request)
        .send()
        .await
        .map_err(unreached)?;
    let status = response.status();
    let reply: Value =
        serde_json::from_slice(&http::body(response, 1 << 20).await.map_err(unreached)?)
            .unwrap_or_default();
    match (reply["field"].as_str(), reply["message"].as_str()) {
        _ if status.is_success() && reply["ids"].is_array() => Ok(reply),
        (Some(field), Some(message)) => Err(Error::Refused(format!("{field}: {message}"))),
        (_, message) => Err(Error::Refused(format!(
            "HTTP {status}: {}",
            message.unwrap_or("the reply is not the agent's")
        ))),
    }
}
