//! Links: keeps each one open, whatever its transport, and records what befalls it.

mod budget;
mod driver;
mod lifeline;
mod link;
mod serial;
pub(crate) mod serve;
mod transport;

pub(crate) use budget::{Budget, BudgetShare};
pub(crate) use driver::{READ_BYTES, SessionSink, drive, elapsed, now, sleep_until};
pub(crate) use lifeline::{CloseReason, ConnectionHandle, ConnectionSlot};
pub(crate) use link::{Connection, Link, LinkContext};
pub use serial::{SerialPort, serial_ports};
pub(crate) use transport::{LinkError, OpenedWire, Opener, Wire};
