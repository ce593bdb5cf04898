//! Sources: each turns something that happens at the bench into submissions to the outbox.

pub(crate) mod instrument;
pub(crate) mod lifecycle;
