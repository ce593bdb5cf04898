//! The audit event, its catalog, masking, the hash chain and the store's replies.

mod catalog;
mod chain;
mod context;
mod direction;
mod event;
mod mask;
mod purge;
mod receipt;
mod redact;
mod verifier;

pub use catalog::{Activity, EventCode, LogType, Severity, Table};
pub use chain::{ChainError, Hash, Head, Link, Seq, StreamId, rechain, without_newline};
pub use context::{Context, shorten};
pub use direction::Direction;
pub use event::{
    Change, Device, DeviceIdType, Draft, EVENT_VERSION, Event, Host, MAX_LINE_BYTES, Payload,
    Reported, Scope, format_time,
};
pub(crate) use mask::Guard;
pub use mask::{PseudonymKey, REDACTED};
pub use purge::{Declaration, Placeholder, Tally};
pub use receipt::{
    Conflict, ConflictKind, MAX_BATCH_BYTES, MAX_PARCEL_BYTES, Position, Receipt, add_to_parcel,
    read_parcel,
};
pub(crate) use redact::{is_secret_key, scrub, without_secrets};
pub use verifier::{Break, Verifier};
