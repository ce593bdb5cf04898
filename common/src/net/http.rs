//! The one way to make an HTTP client, and to say in plain words why a request failed.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;
use jiff::Timestamp;
use reqwest::header::RETRY_AFTER;
use reqwest::{Client, Proxy, Response, redirect};
use rustls::ClientConfig;

use super::certificates::file_warning;
use super::tls;
use crate::settings::WebAddress;

/// The configuration key that is wrong, and what is wrong with it.
pub type UnusableSetting = (&'static str, String);

/// How to reach a server.
#[derive(Clone, Debug)]
pub struct HttpTarget {
    pub url: WebAddress,
    pub timeout: Duration,
    pub proxy: Option<WebAddress>,
    pub ca_file: Option<PathBuf>,
    pub client_cert_file: Option<PathBuf>,
    pub client_key_file: Option<PathBuf>,
}

impl HttpTarget {
    pub fn plain(url: WebAddress, timeout: Duration) -> Self {
        Self {
            url,
            timeout,
            proxy: None,
            ca_file: None,
            client_cert_file: None,
            client_key_file: None,
        }
    }

    pub fn client(&self) -> Result<Client, UnusableSetting> {
        self.client_with(self.tls()?)
    }

    /// A client that does not check the server's certificate. Never send a secret with it.
    pub fn unverified_client(&self) -> Result<Client, UnusableSetting> {
        self.client_with(tls::unverified(self)?)
    }

    /// The TLS settings: which servers to trust, and our client certificate.
    pub fn tls(&self) -> Result<ClientConfig, UnusableSetting> {
        tls::verified(self)
    }

    fn client_with(&self, tls: ClientConfig) -> Result<Client, UnusableSetting> {
        #[expect(clippy::disallowed_methods, reason = "this is the one place")]
        let mut builder = Client::builder()
            .redirect(redirect::Policy::none())
            // Use only the configured proxy. A technician cannot see a service's environment
            // variables.
            .no_proxy()
            .user_agent(concat!("labtap/", env!("CARGO_PKG_VERSION")))
            .tls_backend_preconfigured(tls)
            .tls_info(true)
            .timeout(self.timeout)
            .connect_timeout(Duration::from_secs(10))
            // Shorter than the store's idle timeout, so that the store never closes a connection
            // just as we reuse it.
            .pool_idle_timeout(Duration::from_secs(20));
        if let Some(proxy) = &self.proxy {
            builder = builder.proxy(
                Proxy::all(proxy.0.clone())
                    .map_err(|error| ("proxy", error.without_url().to_string()))?,
            );
        }
        builder.build().map_err(|error| ("url", format!("cannot make a client: {}", cause(&error))))
    }

    /// One of the server's routes under `/v1/`.
    pub fn route(&self, name: &str) -> reqwest::Url {
        let mut url = self.url.0.clone();
        let base = self.url.0.path().trim_end_matches('/');
        let base = base.trim_end_matches("/v1/events").trim_end_matches("/v1/logs");
        url.set_path(&format!("{base}/v1/{name}"));
        url
    }

    /// Warnings for the certificates in `ca_file` and `client_cert_file` that expire soon.
    pub fn expiry_warnings(&self) -> impl Iterator<Item = String> {
        // One valid CA is enough, so its latest expiry counts. A chain fails at its earliest
        // expiry.
        let authority = self.ca_file.as_ref().and_then(|path| file_warning(path, Ord::max));
        let ours = self.client_cert_file.as_ref().and_then(|path| file_warning(path, Ord::min));
        authority.into_iter().chain(ours)
    }

    /// Why no reply came.
    pub fn explain_error(&self, error: &reqwest::Error) -> String {
        self.explain(&if error.is_timeout() { "timed out".into() } else { cause(error) })
    }

    pub(crate) fn explain(&self, cause: &str) -> String {
        let help = match () {
            () if cause.contains("UnknownIssuer") => {
                "; set ca_file to the authority that signed its certificate"
            }
            () if cause.contains("CertificateRequired") => {
                "; it wants a client certificate: set client_cert_file"
            }
            () if cause.contains("proxy auth") => {
                "; the proxy (407) needs a user and password in its address"
            }
            () => "",
        };
        let through =
            self.proxy.as_ref().map(|proxy| format!(" through {proxy}")).unwrap_or_default();
        format!("cannot reach {}{through}: {cause}{help}", self.url)
    }
}

/// Reads the body of a reply, but stops once it has `max_bytes` or more.
pub async fn body(mut response: Response, max_bytes: usize) -> reqwest::Result<Vec<u8>> {
    let mut body = Vec::new();
    while body.len() < max_bytes
        && let Some(chunk) = response.chunk().await?
    {
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// The wait that a reply asks for, in seconds or as a date.
pub fn retry_after(response: &Response) -> Option<Duration> {
    let value = response.headers().get(RETRY_AFTER)?.to_str().ok()?;
    let until = || date(value)?.duration_since(Timestamp::now()).try_into().ok();
    value.trim().parse().ok().map(Duration::from_secs).or_else(until)
}

pub fn date(header: &str) -> Option<Timestamp> {
    jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(header).ok()
}

/// The body compressed with gzip, or `None` if it is too small to be worth it.
pub fn gzip_if_large(body: &[u8]) -> Option<Vec<u8>> {
    if body.len() < 4 << 10 {
        return None;
    }
    let mut encoder = GzEncoder::new(Vec::with_capacity(body.len() / 4), Compression::fast());
    encoder.write_all(body).and_then(|()| encoder.finish()).ok()
}

/// The innermost cause. The outer ones say little, and quote the address with its query.
fn cause(error: &dyn std::error::Error) -> String {
    let innermost = std::iter::successors(error.source(), |cause| (*cause).source()).last();
    innermost.map_or_else(|| "the request failed".into(), ToString::to_string)
}

pub fn unusable<E: std::fmt::Display>(
    key: &'static str,
    path: &Path,
) -> impl Fn(E) -> UnusableSetting {
    move |problem| (key, format!("cannot use {}: {problem}", path.display()))
}
