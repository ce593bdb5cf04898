//! A client's TLS settings, for HTTP, syslog and PostgreSQL alike.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::certificates;
use super::http::{HttpTarget, UnusableSetting, unusable};
use crate::files::text_file;

pub(crate) fn verified(target: &HttpTarget) -> Result<ClientConfig, UnusableSetting> {
    let is_plain = target.proxy.iter().chain([&target.url]).all(|url| !url.is_encrypted());
    let verifier: Arc<dyn ServerCertVerifier> = match &target.ca_file {
        Some(path) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(
                certificates::read(path).map_err(unusable("ca_file", path))?,
            );
            WebPkiServerVerifier::builder_with_provider(roots.into(), provider())
                .build()
                .map_err(unusable("ca_file", path))?
        }
        // Without TLS the system's certificates are not needed, and a small computer may not have
        // them.
        None if is_plain => Arc::new(FixedVerifier::RefuseAll),
        None => Arc::new(rustls_platform_verifier::Verifier::new(provider()).map_err(|error| {
            (
                "ca_file",
                format!(
                    "it is needed, because the system's CA certificates cannot be loaded: {error}"
                ),
            )
        })?),
    };
    config(target, verifier)
}

pub(crate) fn unverified(target: &HttpTarget) -> Result<ClientConfig, UnusableSetting> {
    config(target, Arc::new(FixedVerifier::AcceptAll))
}

fn config(
    target: &HttpTarget,
    verifier: Arc<dyn ServerCertVerifier>,
) -> Result<ClientConfig, UnusableSetting> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| ("url", error.to_string()))?
        .dangerous()
        .with_custom_certificate_verifier(verifier);
    let Some(path) = &target.client_cert_file else { return Ok(builder.with_no_client_auth()) };
    let chain = certificates::read(path).map_err(unusable("client_cert_file", path))?;
    let (name, path) = match &target.client_key_file {
        Some(path) => ("client_key_file", path),
        None => ("client_cert_file", path),
    };
    let pem = text_file::read(path).map_err(unusable(name, path))?;
    let key = PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .map_err(|_| "it holds no unencrypted PEM key")
        .map_err(unusable(name, path))?;
    builder.with_client_auth_cert(chain, key).map_err(unusable(name, path))
}

fn provider() -> Arc<CryptoProvider> {
    aws_lc_rs::default_provider().into()
}

/// Accepts every server's certificate, or refuses every one.
#[derive(Debug)]
enum FixedVerifier {
    AcceptAll,
    RefuseAll,
}

impl ServerCertVerifier for FixedVerifier {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self {
            Self::AcceptAll => Ok(ServerCertVerified::assertion()),
            Self::RefuseAll => Err(rustls::CertificateError::UnknownIssuer.into()),
        }
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        provider().signature_verification_algorithms.supported_schemes()
    }
}
