//! The store's own certificate authority, and the server certificate that it signs.
//!
//! Agents trust the authority's key and name, not one certificate. So both certificates can be
//! renewed with no change at the agents.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use jiff::{SignedDuration, Timestamp};
use labtap_common::files;
use labtap_common::files::text_file;
use labtap_common::net::certificates;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};

use crate::error::{Error, RequestError};
use crate::handle::Store;

const AUTHORITY_DAYS: i64 = 20 * 365;
const SERVER_DAYS: i64 = 120;

/// Certificates are valid from this many days ago, because a lab PC's clock may be that far behind.
const BACKDATED_DAYS: i64 = 365;

pub(crate) struct CertificateAuthority {
    folder: PathBuf,
}

impl Store {
    pub(crate) fn authority(&self) -> Result<CertificateAuthority, Error> {
        self.key_path("tls").and_then(|folder| {
            files::ensure_folder(&folder)
                .map_err(Error::file(&folder))
                .map(|()| CertificateAuthority { folder })
        })
    }
}

impl CertificateAuthority {
    /// One file with the server's certificate and its key, so that both are replaced together.
    pub(crate) fn server_file(&self) -> PathBuf {
        self.folder.join("server.pem")
    }

    /// The folder with one file for each host name that the server's certificate must cover.
    pub(crate) fn names_folder(&self) -> PathBuf {
        self.folder.join("names")
    }

    pub(crate) fn add_name(&self, name: &str) -> Result<(), Error> {
        if rustls::pki_types::ServerName::try_from(name).is_err() {
            return Err(RequestError::InvalidHostName(name.into()).into());
        }
        let path = self.names_folder().join(hex::encode(name.to_lowercase()));
        files::ensure_folder(&self.names_folder())
            .and_then(|()| files::ensure_file(&path))
            .map_err(Error::file(&path))
    }

    /// The authority's certificate, in DER. It is created or renewed if needed.
    pub(crate) fn certificate(&self) -> Result<Vec<u8>, Error> {
        let path = self.folder.join("ca.pem");
        if needs_renewal(&path, AUTHORITY_DAYS) {
            let made = authority_params().self_signed(&self.key()?).map_err(tls_error(&path))?;
            let write = if path.exists() { files::replace } else { files::write_once };
            write(&path, made.pem().as_bytes()).map_err(Error::file(&path))?;
        }
        Ok(certificates::read(&path).map_err(tls_error(&path))?.swap_remove(0).to_vec())
    }

    /// Renews the server's certificate if half its lifetime has passed, or if its list of names has
    /// changed.
    pub(crate) fn renew(&self) -> Result<(), Error> {
        let path = self.server_file();
        let listed = self.names_folder().read_dir().into_iter().flatten().flatten();
        let names: BTreeSet<_> = listed
            .filter_map(|file| {
                String::from_utf8(hex::decode(file.file_name().to_str()?).ok()?).ok()
            })
            .collect();
        let heading = format!("# For {}\n", names.iter().cloned().collect::<Vec<_>>().join(" "));
        self.certificate()?;
        if !needs_renewal(&path, SERVER_DAYS)
            && text_file::read(&path).is_ok_and(|text| text.starts_with(&heading))
        {
            return Ok(());
        }
        let key = KeyPair::generate().map_err(tls_error(&path))?;
        let mut params = CertificateParams::new(Vec::from_iter(names)).map_err(tls_error(&path))?;
        set_name_and_validity(&mut params, "labtap store", SERVER_DAYS);
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.use_authority_key_identifier_extension = true;
        let signed = params
            .signed_by(&key, &Issuer::new(authority_params(), self.key()?))
            .map_err(tls_error(&path))?;
        files::replace(&path, (heading + &signed.pem() + &key.serialize_pem()).as_bytes())
            .map_err(Error::file(&path))
    }

    fn key(&self) -> Result<KeyPair, Error> {
        let path = self.folder.join("ca.key");
        if !path.exists() {
            let key = KeyPair::generate().map_err(tls_error(&path))?;
            files::write_once(&path, key.serialize_pem().as_bytes()).map_err(Error::file(&path))?;
        }
        KeyPair::from_pem(&text_file::read(&path).map_err(Error::file(&path))?)
            .map_err(tls_error(&path))
    }
}

fn authority_params() -> CertificateParams {
    let mut params = CertificateParams::default();
    set_name_and_validity(&mut params, "labtap store authority", AUTHORITY_DAYS);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

fn set_name_and_validity(params: &mut CertificateParams, name: &str, days: i64) {
    let [start, end] = [-BACKDATED_DAYS, days].map(|days| {
        let date = jiff::tz::Offset::UTC.to_datetime(in_days(days));
        rcgen::date_time_ymd(
            date.year().into(),
            date.month().cast_unsigned(),
            date.day().cast_unsigned(),
        )
    });
    params.not_before = start;
    params.not_after = end;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.serial_number = Some(uuid::Uuid::now_v7().as_bytes().to_vec().into());
}

fn needs_renewal(path: &Path, days: i64) -> bool {
    let expiry =
        certificates::read(path).ok().and_then(|found| certificates::expiry(found.first()?));
    // A certificate that expires too far in the future was made while the clock was wrong.
    expiry
        .is_none_or(|expiry| expiry < in_days(days / 2) || expiry > in_days(days + BACKDATED_DAYS))
}

fn in_days(days: i64) -> Timestamp {
    Timestamp::now().saturating_add(SignedDuration::from_hours(24 * days)).unwrap_or_default()
}

pub(crate) fn tls_error<E: std::fmt::Display>(path: &Path) -> impl Fn(E) -> Error {
    move |problem| Error::Tls { path: path.into(), problem: problem.to_string() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn certificates_are_kept_until_half_their_life_is_gone_and_the_key_for_ever() {
        let folder = tempfile::tempdir().unwrap();
        let authority = CertificateAuthority { folder: folder.path().into() };
        authority.add_name("audit.example").and_then(|()| authority.renew()).unwrap();
        let read = || {
            ["ca.key", "ca.pem", "server.pem"]
                .map(|name| std::fs::read_to_string(folder.path().join(name)).unwrap())
        };
        let first = read();
        authority.renew().unwrap();
        assert_eq!(read(), first);

        let mut params = CertificateParams::default();
        set_name_and_validity(&mut params, "nearly out", 59);
        let old = format!(
            "# For audit.example\n{}",
            params.self_signed(&authority.key().unwrap()).unwrap().pem()
        );
        ["ca.pem", "server.pem"]
            .into_iter()
            .for_each(|name| std::fs::write(folder.path().join(name), &old).unwrap());
        authority.renew().unwrap();
        let [key, ca, server] = read();
        assert!(key == first[0] && ca != old && server != old);
        assert!(!needs_renewal(&authority.server_file(), SERVER_DAYS));
    }
}
