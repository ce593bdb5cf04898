//! The server's certificate, which is read again whenever its files change.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::Error;

pub struct Tls {
    files: Files,
    current: Mutex<(Stamps, TlsAcceptor)>,
}

struct Files {
    certificate: PathBuf,
    key: PathBuf,
    client_ca: Option<PathBuf>,
}

type Stamps = [Option<SystemTime>; 3];

impl Tls {
    /// Takes PEM files. With `client_ca`, every client must show a certificate that it signed.
    pub fn load(
        certificate: PathBuf,
        key: PathBuf,
        client_ca: Option<PathBuf>,
    ) -> Result<Self, Error> {
        let files = Files { certificate, key, client_ca };
        let current = Mutex::new((files.stamps(), files.read()?));
        Ok(Self { files, current })
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        let mut current = self.current.lock().unwrap_or_else(PoisonError::into_inner);
        let stamps = self.files.stamps();
        if std::mem::replace(&mut current.0, stamps) != stamps {
            match self.files.read() {
                Ok(acceptor) => current.1 = acceptor,
                Err(error) => tracing::warn!("keeping the old certificate: {error}"),
            }
        }
        current.1.clone()
    }
}

impl Files {
    fn stamps(&self) -> Stamps {
        [Some(&self.certificate), Some(&self.key), self.client_ca.as_ref()]
            .map(|path| path?.metadata().ok()?.modified().ok())
    }

    fn read(&self) -> Result<TlsAcceptor, Error> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(unusable(&self.certificate))?;
        let builder = match &self.client_ca {
            None => builder.with_no_client_auth(),
            Some(path) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(certificates(path)?);
                let verifier =
                    WebPkiClientVerifier::builder_with_provider(roots.into(), provider).build();
                builder.with_client_cert_verifier(verifier.map_err(unusable(path))?)
            }
        };
        let key = PrivateKeyDer::from_pem_file(&self.key).map_err(unusable(&self.key))?;
        let config = builder
            .with_single_cert(certificates(&self.certificate)?, key)
            .map_err(unusable(&self.key))?;
        Ok(Arc::new(config).into())
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found: Vec<_> =
        CertificateDer::pem_file_iter(path).and_then(Iterator::collect).map_err(unusable(path))?;
    if found.is_empty() { Err(unusable(path)("it holds no PEM certificate")) } else { Ok(found) }
}

fn unusable<E: Display>(path: &Path) -> impl Fn(E) -> Error {
    move |problem| Error::Tls { path: path.into(), problem: problem.to_string() }
}
