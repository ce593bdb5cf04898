//! Proof that no event is missing or altered: signed checkpoints, verification against them, and
//! signed files that can be checked elsewhere.

mod checkpoints;
mod files;
mod signed;
mod status;
mod verify;

pub(crate) use files::{ARCHIVE_FORMAT, BUNDLE_FORMAT, LineHasher, Manifest, hash_file};
pub use files::{check_signed_file, is_signed_file};
pub(crate) use signed::Signer;
pub(crate) use status::ProofStatus;
pub use verify::VerifyReport;
