//! The outbox: a chained log of events in SQLite, with one writer.
//!
//! Its invariants:
//!
//! 1. A submission is stored whole or not at all, and is on disk before its caller hears so.
//! 2. Positions have no gaps. Only pruning removes events, only from the start, and never the last
//!    that was delivered.
//! 3. Each stream is a run of positions, and each line holds the hash of the one before it.
//! 4. A line's bytes never change, but for its place in the chain when a fork moves it.
//! 5. Pruning never passes a destination's cursor, and the quota never takes an only copy.
//! 6. Order and age never depend on the time of day.
//! 7. What could not be stored is counted, and becomes an event as soon as one can be.
//! 8. A line that no longer has its hash is never sent or chained anew.

mod ballast;
mod custody;
mod db;
mod file;
mod fold;
mod fork;
mod gaps;
mod handle;
mod positions;
pub(crate) mod prune;
mod reader;
mod reader_pool;
mod repeats;
mod salvage;
mod submission;
mod verify;
mod writer;

pub(crate) use custody::Custody;
pub(crate) use db::{OutboxClock, OutboxDb, OutboxPolicy};
pub(crate) use fold::FoldRule;
pub(crate) use fork::{Fork, ForkCause};
pub(crate) use handle::Outbox;
pub(crate) use reader::{Batch, HeadMatch, Reader};
pub(crate) use submission::Submission;
pub(crate) use writer::WriterState;
