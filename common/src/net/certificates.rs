//! Reads certificates from PEM files, and warns when they are about to expire.

use std::path::Path;

use jiff::{SignedDuration, Timestamp};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

const WARNING_PERIOD: SignedDuration = SignedDuration::from_hours(30 * 24);

/// The certificates in a file. A file with none is an error.
pub fn read(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let text = crate::files::text_file::read(path).map_err(|error| error.to_string())?;
    let found = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| "it holds no PEM certificate".into())
}

/// A warning, if this certificate has less than a month left.
pub fn warning(whose: &str, der: &[u8]) -> Option<String> {
    warn(whose, expiry(der)?)
}

/// Like [`warning`], for a file. If it has several certificates, `pick` chooses between their
/// expiry times.
pub fn file_warning(path: &Path, pick: fn(Timestamp, Timestamp) -> Timestamp) -> Option<String> {
    let expiry = read(path).ok()?.iter().filter_map(|der| expiry(der)).reduce(pick)?;
    warn(&format!("the certificate in {}", path.display()), expiry)
}

pub fn expiry(der: &[u8]) -> Option<Timestamp> {
    let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
    Timestamp::from_second(certificate.validity().not_after.timestamp()).ok()
}

fn warn(whose: &str, expiry: Timestamp) -> Option<String> {
    let left = expiry.duration_since(Timestamp::now());
    let verb = if left.is_negative() { "expired" } else { "expires" };
    (left < WARNING_PERIOD).then(|| format!("{whose} {verb} on {}", expiry.strftime("%Y-%m-%d")))
}
