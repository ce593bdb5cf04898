//! Text for a terminal.

mod event;
pub(crate) mod progress;
mod text;
mod verification;

pub(crate) use event::{EVENT_HEADING, event_row};
pub(crate) use text::{ago, counted, duration_text, printable, table};
pub(crate) use verification::write_verified;
