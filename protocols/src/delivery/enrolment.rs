//! The enrolment code, request and response with which an agent joins a store.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use crate::audit::Hash;

const PREFIX: &str = "lt1.";

/// The code that a technician pastes to enrol an agent. It is written as one word.
#[derive(Clone, PartialEq, Eq)]
pub struct EnrolmentCode {
    pub url: String,
    /// The hash of the store's CA certificate, in DER. Without one, the system's CA certificates
    /// are trusted.
    pub fingerprint: Option<Hash>,
    pub secret: [u8; 16],
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum EnrolmentCodeError {
    #[error(
        "this enrolment code is from a newer labtap\n  help: install the same version of labtap as the store"
    )]
    Newer,
    #[error(
        "this is not a whole enrolment code\n  help: paste the whole code that `labtap store invite` printed, starting with \"lt1.\""
    )]
    Damaged,
}

#[derive(Serialize, Deserialize)]
pub struct EnrolmentRequest {
    /// The code's secret, in hex.
    pub secret: String,
    pub site: String,
    pub workstation: String,
    /// The agent's earlier token, if any. With it the agent keeps its name, and so its streams.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub previous_token: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct EnrolmentResponse {
    pub name: String,
    pub token: String,
    pub pseudonym_key: String,
}

impl fmt::Display for EnrolmentCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fingerprint = self.fingerprint.unwrap_or(Hash::ZERO);
        let mut bytes = [&self.secret[..], &fingerprint.0, self.url.as_bytes()].concat();
        let check = Hash::of(&bytes).0;
        bytes.extend(&check[..4]);
        write!(f, "{PREFIX}{}", URL_SAFE_NO_PAD.encode(bytes))
    }
}

impl FromStr for EnrolmentCode {
    type Err = EnrolmentCodeError;

    /// Also accepts a code that a mail program has wrapped or put in quotes.
    fn from_str(text: &str) -> Result<Self, EnrolmentCodeError> {
        let text: String = text.split_whitespace().collect();
        let text = text.trim_matches(['"', '\'']);
        let is_newer =
            |rest: &str| rest.split_once('.').is_some_and(|(v, _)| v.parse::<u8>().is_ok());
        let Some(text) = text.strip_prefix(PREFIX) else {
            let is_newer = text.strip_prefix("lt").is_some_and(is_newer);
            return Err(if is_newer {
                EnrolmentCodeError::Newer
            } else {
                EnrolmentCodeError::Damaged
            });
        };
        let read = |bytes: Vec<u8>| {
            let (body, check) = bytes.split_last_chunk::<4>()?;
            let (secret, rest) = body.split_first_chunk()?;
            let (fingerprint, url) = rest.split_first_chunk()?;
            Hash::of(body).0.starts_with(check).then_some(Self {
                url: String::from_utf8(url.into()).ok()?,
                fingerprint: Some(Hash(*fingerprint)).filter(|hash| *hash != Hash::ZERO),
                secret: *secret,
            })
        };
        URL_SAFE_NO_PAD.decode(text).ok().and_then(read).ok_or(EnrolmentCodeError::Damaged)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn code_survives_wrapping_and_is_refused_when_cut_or_newer() {
        let fingerprint = Some(Hash::of(b"authority"));
        let code = EnrolmentCode {
            url: "https://audit.example:8443".into(),
            fingerprint,
            secret: [7; 16],
        };
        let text = code.to_string();
        assert!(format!(" \"{}\r\n {}\"\n", &text[..40], &text[40..]).parse() == Ok(code));
        for length in 0..text.len() {
            assert_eq!(
                text[..length].parse::<EnrolmentCode>().err(),
                Some(EnrolmentCodeError::Damaged)
            );
        }
        assert_eq!(
            text.replacen('1', "2", 1).parse::<EnrolmentCode>().err(),
            Some(EnrolmentCodeError::Newer)
        );
    }
}
