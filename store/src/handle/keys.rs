//! The store's key files. They are in its folder and not in the database, so that access to the
//! database is not enough to sign anything or to reverse a pseudonym.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use labtap_common::files;
use labtap_common::files::text_file;
use labtap_protocols::audit::Hash;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::handle::Store;

impl Store {
    /// Reads a secret from a file in the `keys` folder. Creates the file on first use.
    pub(crate) fn load_or_create_secret(&self, name: &str) -> Result<String, Error> {
        let path = self.key_path(name)?;
        if !path.exists() {
            files::write_once(&path, files::random_secret().map_err(Error::random)?.as_bytes())
                .map_err(Error::file(&path))?;
        }
        text_file::read_secret(&path).map_err(Error::file(&path))
    }

    pub(crate) fn key_path(&self, name: &str) -> Result<PathBuf, Error> {
        let folder = self.path("keys")?;
        files::ensure_folder(&folder).map_err(Error::file(&folder))?;
        Ok(folder.join(name))
    }
}

/// Written as 64 hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKey(pub(crate) Hash);

impl PublicKey {
    pub(crate) fn has_signed(&self, message: &[u8], signature: &str) -> bool {
        let key = UnparsedPublicKey::new(&ED25519, self.0.0);
        hex::decode(signature).is_ok_and(|signature| key.verify(message, &signature).is_ok())
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for PublicKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.trim()
            .parse()
            .map(Self)
            .map_err(|_| "a public key is the 64 hex digits that `labtap store key public` prints")
    }
}
