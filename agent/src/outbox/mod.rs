//! The outbox: a chained log of events in SQLite, with one writer.
//!
//! Its invariants:
//!
//! 1. A submission is stored whole or not at all. It is on disk before its caller is told so.
//! 2. Positions have no gaps. Only pruning removes events, and only from the start. It never
//!    removes the last delivered event.
//! 3. Each stream is a range of positions, and each line has the hash of the one before it. While
//!    a fork moves its backlog, readers see only the events that it has moved.
//! 4. A line's bytes never change, except for `stream`, `seq` and `prev` when a fork moves it.
//! 5. Pruning never passes a destination's cursor, and the quota never removes an only copy.
//! 6. Order and age never depend on the time of day.
//! 7. Whatever could not be stored is counted. The count becomes an event as soon as one can be
//!    stored, in this run or a later one.
//! 8. A line that no longer matches its hash is never sent, and never chained again.
//! 9. No payload id is used twice.

mod backlog_move;
mod ballast;
mod custody;
mod db;
mod file;
mod fold;
mod forecast;
mod fork;
mod gap_files;
mod gaps;
mod handle;
mod payloads;
mod positions;
mod prune;
mod reader;
mod reader_pool;
mod repeats;
mod reserve;
mod salvage;
mod submission;
mod submitter;
mod transaction;
mod unstored;
mod verify;
mod writer;

pub(crate) use custody::Custody;
pub(crate) use db::{OutboxClock, OutboxDb, OutboxPolicy};
pub(crate) use fold::FoldRule;
pub(crate) use forecast::Backlog;
pub(crate) use fork::{Fork, ForkCause};
pub(crate) use gap_files::{GapFiles, LastRun};
pub(crate) use gaps::{Gap, GapKind};
pub(crate) use handle::Outbox;
pub(crate) use payloads::LargePayload;
pub(crate) use reader::{Batch, HeadMatch, Reader};
pub(crate) use submission::Submission;
pub(crate) use submitter::Submitter;
pub(crate) use unstored::Ending;
#[cfg(test)]
pub(crate) use writer::stepped::SteppedWriter;
pub(crate) use writer::{OutboxSetup, WriterState};
