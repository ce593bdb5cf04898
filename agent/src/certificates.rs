//! Warns of certificates that are about to expire.

use std::path::Path;

use jiff::{SignedDuration, Timestamp};
use x509_parser::pem::Pem;

const NOTICE: SignedDuration = SignedDuration::from_hours(30 * 24);

/// A warning, if this certificate has less than a month left.
pub(crate) fn warning(whose: &str, der: &[u8]) -> Option<String> {
    warn(whose, expiry(der)?)
}

/// The same for a file, by the certificate that `pick` chooses of any two.
pub(crate) fn file_warning(
    path: &Path,
    pick: fn(Timestamp, Timestamp) -> Timestamp,
) -> Option<String> {
    let text = crate::text_file::read(path).ok()?;
    let blocks = Pem::iter_from_buffer(text.as_bytes()).map_while(Result::ok);
    let expiry = blocks.filter_map(|block| expiry(&block.contents)).reduce(pick)?;
    warn(&format!("the certificate in {}", path.display()), expiry)
}

fn expiry(der: &[u8]) -> Option<Timestamp> {
    let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
    Timestamp::from_second(certificate.validity().not_after.timestamp()).ok()
}

fn warn(whose: &str, expiry: Timestamp) -> Option<String> {
    let left = expiry.duration_since(Timestamp::now());
    let verb = if left.is_negative() { "expired" } else { "expires" };
    (left < NOTICE).then(|| format!("{whose} {verb} on {}", expiry.strftime("%Y-%m-%d")))
}
