//! Signed documents: a line of JSON, and then a line with the Ed25519 signature of its exact bytes.

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use labtap_protocols::audit::{Hash, without_newline};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::handle::Store;
use crate::handle::keys::PublicKey;

/// The format version of every kind of signed document.
pub(super) const VERSION: i64 = 1;

const KEY_FILE: &str = "signing.key";

pub(crate) struct Signer(Ed25519KeyPair);

#[derive(Serialize, Deserialize)]
struct SignatureLine {
    public_key: PublicKey,
    signature: String,
}

/// A document's first line: its format and version, and then its own fields.
#[derive(Serialize, Deserialize)]
pub(super) struct Document<T> {
    pub(super) format: String,
    pub(super) v: i64,
    #[serde(flatten)]
    pub(super) body: T,
}

impl Signer {
    pub(crate) fn public_key(&self) -> PublicKey {
        PublicKey(Hash(self.0.public_key().as_ref().try_into().unwrap_or_default()))
    }

    pub(crate) fn sign(&self, message: &[u8]) -> String {
        hex::encode(self.0.sign(message))
    }

    pub(crate) fn document(&self, format: &str, body: &impl Serialize) -> Vec<u8> {
        let line =
            serde_json::json!(Document { format: format.into(), v: VERSION, body }).to_string();
        let signature_line =
            SignatureLine { public_key: self.public_key(), signature: self.sign(line.as_bytes()) };
        format!("{line}\n{}\n", serde_json::json!(signature_line)).into()
    }
}

/// Checks a document's signature, and returns its content and the key that signed it. The caller
/// must decide whether to trust that key. `name` is for error messages.
pub(crate) fn open_signed<T: DeserializeOwned>(
    document: &[u8],
    format: &str,
    name: &str,
) -> Result<(T, PublicKey), Error> {
    let altered = || Error::Tampered(format!("{name} was altered, or is cut short"));
    let lines =
        document.trim_ascii_end().split_inclusive(|byte| *byte == b'\n').map(without_newline);
    let [line, signature_line] = lines.collect::<Vec<_>>()[..] else { return Err(altered()) };
    let signature_line: SignatureLine =
        serde_json::from_slice(signature_line).map_err(|_| altered())?;
    let header =
        serde_json::from_slice(line).ok().filter(|header: &Document<()>| header.format == format);
    match header
        .filter(|_| signature_line.public_key.has_signed(line, &signature_line.signature))
        .ok_or_else(altered)?
        .v
    {
        found if found > VERSION => {
            Err(Error::NewerFormat { what: "a signed file", found, known: VERSION })
        }
        _ => serde_json::from_slice(line)
            .map(|body| (body, signature_line.public_key))
            .map_err(|_| altered()),
    }
}

impl Store {
    /// The key that checks this store's checkpoints, archives and bundles.
    pub fn public_key(&self) -> Result<PublicKey, Error> {
        self.signer().map(|signer| signer.public_key())
    }

    pub(crate) fn signer(&self) -> Result<Signer, Error> {
        let seed = self.load_or_create_secret(KEY_FILE)?.parse::<Hash>().ok();
        let pair = seed.and_then(|seed| Ed25519KeyPair::from_seed_unchecked(&seed.0).ok());
        pair.map(Signer).ok_or(Error::SigningKey(KEY_FILE))
    }

    /// The keys to trust: the store's own if it has one yet, those in its settings, and `more`.
    pub(crate) fn trusted_keys(&self, more: &[PublicKey]) -> Result<Vec<PublicKey>, Error> {
        let has_own = self.path("keys").is_ok_and(|folder| folder.join(KEY_FILE).exists());
        let own = has_own.then(|| self.public_key()).transpose()?;
        let listed = self.settings.checkpoints.trusted_keys.iter().map(|key| key.0);
        Ok(own.into_iter().chain(listed).chain(more.iter().copied()).collect())
    }
}
