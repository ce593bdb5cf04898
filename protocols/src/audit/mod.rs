//! The audit event, its catalog, masking and the hash chain.

mod catalog;
mod chain;
mod context;
mod direction;
mod event;
mod mask;
mod purge;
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
pub(crate) use redact::{is_secret_key, scrub, without_secrets};
pub use verifier::{Break, Verifier};
