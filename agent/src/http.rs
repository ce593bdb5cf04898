//! The one way to make an HTTP client, and to say in plain words why a request failed.

use std::error::Error as _;
use std::path::{Path, PathBuf};
use std::time::Duration;

use reqwest::{Certificate, Client, Identity, Proxy, Response, redirect};

use crate::certificates::file_warning;
use crate::config::WebAddress;
use crate::text_file;

/// The setting at fault, and what is wrong with it.
pub(crate) type Unusable = (&'static str, String);

/// How to reach a server.
#[derive(Clone, Debug)]
pub(crate) struct Reach {
    pub(crate) url: WebAddress,
    pub(crate) timeout: Duration,
    pub(crate) proxy: Option<WebAddress>,
    pub(crate) ca_file: Option<PathBuf>,
    pub(crate) client_cert_file: Option<PathBuf>,
    pub(crate) client_key_file: Option<PathBuf>,
}

impl Reach {
    pub(crate) fn plain(url: WebAddress, timeout: Duration) -> Self {
        Self {
            url,
            timeout,
            proxy: None,
            ca_file: None,
            client_cert_file: None,
            client_key_file: None,
        }
    }

    pub(crate) fn client(&self) -> Result<Client, Unusable> {
        #[expect(clippy::disallowed_methods, reason = "this is the one place")]
        let mut builder = Client::builder()
            .redirect(redirect::Policy::none())
            // Only the configured proxy: a service's environment is not the technician's to see.
            .no_proxy()
            .user_agent(concat!("labtap/", env!("CARGO_PKG_VERSION")))
            .tls_info(true)
            .timeout(self.timeout)
            .connect_timeout(Duration::from_secs(10))
            // Under the store's own limit, so that it never closes a connection as we reuse it.
            .pool_idle_timeout(Duration::from_secs(20));
        if let Some(proxy) = &self.proxy {
            builder = builder.proxy(
                Proxy::all(proxy.0.clone())
                    .map_err(|error| ("proxy", error.without_url().to_string()))?,
            );
        }
        if let Some(path) = &self.ca_file {
            let pem = text_file::read(path).map_err(unusable("ca_file", path))?;
            let authorities =
                Certificate::from_pem_bundle(pem.as_bytes()).ok().filter(|found| !found.is_empty());
            builder = builder.tls_certs_only(
                authorities
                    .ok_or("it holds no PEM certificate")
                    .map_err(unusable("ca_file", path))?,
            );
        } else if self.proxy.iter().chain([&self.url]).all(|url| url.0.scheme() == "http") {
            // No need of the system's certificates, which a small box may not have.
            builder = builder.tls_certs_only([]);
        }
        if let Some(path) = &self.client_cert_file {
            let mut pem = text_file::read(path).map_err(unusable("client_cert_file", path))?;
            if let Some(path) = &self.client_key_file {
                pem = pem
                    + "\n"
                    + &text_file::read(path).map_err(unusable("client_key_file", path))?;
            }
            let identity = Identity::from_pem(pem.as_bytes())
                .map_err(|_| "it needs a PEM certificate and its unencrypted key");
            builder = builder.identity(identity.map_err(unusable("client_cert_file", path))?);
        }
        let at_fault = if self.client_cert_file.is_some() { "client_cert_file" } else { "ca_file" };
        builder.build().map_err(|error| (at_fault, format!("cannot set up TLS: {}", cause(&error))))
    }

    /// One of a store's routes under `/v1/`.
    pub(crate) fn route(&self, name: &str) -> reqwest::Url {
        let mut url = self.url.0.clone();
        let base = self.url.0.path().trim_end_matches('/').trim_end_matches("/v1/events");
        url.set_path(&format!("{base}/v1/{name}"));
        url
    }

    /// Warnings on the certificates in our own files.
    pub(crate) fn expiring(&self) -> impl Iterator<Item = String> {
        // One live authority is enough, and a chain is as good as its first to expire.
        let authority = self.ca_file.as_ref().and_then(|path| file_warning(path, Ord::max));
        let ours = self.client_cert_file.as_ref().and_then(|path| file_warning(path, Ord::min));
        authority.into_iter().chain(ours)
    }

    /// Why no reply came.
    pub(crate) fn unreached(&self, error: &reqwest::Error) -> String {
        let cause = if error.is_timeout() { "timed out".into() } else { cause(error) };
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
            self.proxy.as_ref().map(|proxy| format!(" through {proxy}")).unwrap_or_default();
        format!("cannot reach {}{through}: {cause}{help}", self.url)
    }
}

/// A reply's body, or about its first `most` bytes.
pub(crate) async fn body(mut response: Response, most: usize) -> reqwest::Result<Vec<u8>> {
    let mut body = Vec::new();
    while body.len() < most
        && let Some(chunk) = response.chunk().await?
    {
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// The innermost cause. The outer ones say little, and quote the address with its query.
fn cause(error: &reqwest::Error) -> String {
    let innermost = std::iter::successors(error.source(), |cause| (*cause).source()).last();
    innermost.map_or_else(|| "the request failed".into(), ToString::to_string)
}

pub(crate) fn unusable<E: std::fmt::Display>(
    key: &'static str,
    path: &Path,
) -> impl Fn(E) -> Unusable {
    move |problem| (key, format!("cannot use {}: {problem}", path.display()))
}
