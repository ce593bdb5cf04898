//! The one way to make an HTTP client, and to say in plain words why a request failed.

use std::error::Error as _;
use std::path::Path;
use std::time::Duration;

use jiff::Timestamp;
use reqwest::header::{HeaderValue, RETRY_AFTER};
use reqwest::{Certificate, Client, Identity, Proxy, Response, StatusCode, redirect};

use super::courier::Failure;
use crate::config::Destination;
use crate::text_file;

const MAX_REPLY_BYTES: usize = 64 << 10;

/// The setting at fault, and what is wrong with it.
type Unusable = (&'static str, String);

/// Whether the files that a destination names can be used.
pub(crate) fn check(destination: &Destination) -> Result<(), Unusable> {
    bearer(destination).and_then(|_| client(destination)).map(drop)
}

pub(super) fn bearer(destination: &Destination) -> Result<HeaderValue, Unusable> {
    let path = &*destination.token_file;
    let token = text_file::read_secret(path).map_err(unusable("token_file", path))?;
    let mut header =
        HeaderValue::try_from(format!("Bearer {token}")).map_err(unusable("token_file", path))?;
    header.set_sensitive(true);
    Ok(header)
}

pub(super) fn client(destination: &Destination) -> Result<Client, Unusable> {
    #[expect(clippy::disallowed_methods, reason = "this is the one place")]
    let mut builder = Client::builder()
        .redirect(redirect::Policy::none())
        // Only the configured proxy: a service's environment is not the technician's to see.
        .no_proxy()
        .user_agent(concat!("labtap/", env!("CARGO_PKG_VERSION")))
        .timeout(destination.timeout.0)
        .connect_timeout(Duration::from_secs(10))
        // Under the store's own limit, so that it never closes a connection as we reuse it.
        .pool_idle_timeout(Duration::from_secs(20));
    if let Some(proxy) = &destination.proxy {
        builder = builder.proxy(
            Proxy::all(proxy.0.0.clone())
                .map_err(|error| ("proxy", error.without_url().to_string()))?,
        );
    }
    if let Some(path) = destination.ca_file.as_deref() {
        let pem = text_file::read(path).map_err(unusable("ca_file", path))?;
        let authorities =
            Certificate::from_pem_bundle(pem.as_bytes()).ok().filter(|found| !found.is_empty());
        builder = builder.tls_certs_only(
            authorities.ok_or("it holds no PEM certificate").map_err(unusable("ca_file", path))?,
        );
    } else if [Some(&destination.url), destination.proxy.as_ref()]
        .iter()
        .flatten()
        .all(|url| url.0.0.scheme() == "http")
    {
        // No need of the system's certificates, which a small box may not have.
        builder = builder.tls_certs_only([]);
    }
    if let Some(path) = destination.client_cert_file.as_deref() {
        let mut pem = text_file::read(path).map_err(unusable("client_cert_file", path))?;
        if let Some(path) = destination.client_key_file.as_deref() {
            pem = pem + "\n" + &text_file::read(path).map_err(unusable("client_key_file", path))?;
        }
        let identity = Identity::from_pem(pem.as_bytes())
            .map_err(|_| "it needs a PEM certificate and its unencrypted key");
        builder = builder.identity(identity.map_err(unusable("client_cert_file", path))?);
    }
    let at_fault =
        if destination.client_cert_file.is_some() { "client_cert_file" } else { "ca_file" };
    builder.build().map_err(|error| (at_fault, format!("cannot set up TLS: {}", causes(&error))))
}

/// A reply's body, or as much of its start as any honest reply needs.
pub(super) async fn body(mut response: Response) -> reqwest::Result<Vec<u8>> {
    let mut body = Vec::new();
    while body.len() < MAX_REPLY_BYTES
        && let Some(chunk) = response.chunk().await?
    {
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// Why no reply came.
pub(super) fn unreached(error: &reqwest::Error, destination: &Destination) -> Failure {
    let cause = if error.is_timeout() { "timed out".into() } else { causes(error) };
    let help = match () {
        () if cause.contains("UnknownIssuer") => {
            "; set ca_file to the authority that signed its certificate"
        }
        () if cause.contains("CertificateRequired") => {
            "; it wants a client certificate: set client_cert_file"
        }
        () if cause.contains("proxy auth") => "; the proxy (407) wants a login in its address",
        () => "",
    };
    let through =
        destination.proxy.as_ref().map(|proxy| format!(" through {}", proxy.0)).unwrap_or_default();
    Failure::new(format!("cannot reach {}{through}: {cause}{help}", destination.url.0))
}

/// What a reply's status and headers say. Its body is never quoted, since anyone may have written it.
pub(super) fn refusal(response: &Response) -> Failure {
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

/// The innermost cause. The outer ones say little, and quote the address with its query.
fn causes(error: &reqwest::Error) -> String {
    let innermost = std::iter::successors(error.source(), |cause| (*cause).source()).last();
    innermost.map_or_else(|| "the request failed".into(), ToString::to_string)
}

fn unusable<E: std::fmt::Display>(key: &'static str, path: &Path) -> impl Fn(E) -> Unusable {
    move |problem| (key, format!("cannot use {}: {problem}", path.display()))
}
