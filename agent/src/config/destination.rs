//! `[[destination]]`.

use std::time::Duration;

use serde::Deserialize;

use super::diagnose::Fault;
use super::values::{FilePath, Name, Parsed, Period, WebAddress};
use crate::http::Reach;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Destination {
    pub(crate) id: Name<64>,
    pub(crate) kind: Kind,
    pub(crate) url: Parsed<WebAddress>,
    pub(crate) token_file: FilePath,
    pub(crate) ca_file: Option<FilePath>,
    pub(crate) client_cert_file: Option<FilePath>,
    pub(crate) client_key_file: Option<FilePath>,
    pub(crate) proxy: Option<Parsed<WebAddress>>,
    #[serde(default)]
    allow_http: bool,
    /// How long one request may take.
    #[serde(default = "usual_timeout")]
    pub(crate) timeout: Period,
    /// The agent is unhealthy while an event has waited longer.
    #[serde(default = "usual_backlog_age")]
    pub(crate) max_backlog_age: Period,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    Store,
}

impl Destination {
    pub(crate) fn reach(&self) -> Reach {
        let [ca_file, client_cert_file, client_key_file] =
            [&self.ca_file, &self.client_cert_file, &self.client_key_file]
                .map(|path| path.as_deref().map(Into::into));
        let proxy = self.proxy.clone().map(|proxy| proxy.0);
        Reach {
            url: self.url.0.clone(),
            timeout: self.timeout.0,
            proxy,
            ca_file,
            client_cert_file,
            client_key_file,
        }
    }

    pub(super) fn validate(&self) -> Result<(), Fault> {
        let url = &self.url.0;
        let stays_here =
            url.is_loopback() && self.proxy.as_ref().is_none_or(|proxy| proxy.0.is_loopback());
        if url.0.scheme() == "http" && !stays_here && !self.allow_http {
            return Err(Fault::new(
                "url",
                "plain http:// would send the token and the events unencrypted",
            )
            .help("use https://, or accept that by adding allow_http = true to this destination"));
        }
        if !url.0.username().is_empty() || url.0.password().is_some() {
            return Err(Fault::new("url", "it must not hold a login")
                .help("put the credential in token_file"));
        }
        if self.client_key_file.is_some() && self.client_cert_file.is_none() {
            return Err(Fault::new("client_key_file", "a key needs its certificate")
                .help("add client_cert_file"));
        }
        Ok(())
    }
}

fn usual_timeout() -> Period {
    Period(Duration::from_secs(30))
}

fn usual_backlog_age() -> Period {
    Period(Duration::from_mins(5))
}
