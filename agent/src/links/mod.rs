//! Links: keeps each one open, whatever its transport, and records what befalls it.

mod budget;
mod driver;
mod lifeline;
mod link;
mod serial;
pub(crate) mod serve;
mod transport;

pub(crate) use budget::{Budget, Share};
pub(crate) use driver::{READ_BYTES, Sink, drive, elapsed, now, until};
pub(crate) use lifeline::{Ending, Lifeline, Seat};
pub(crate) use link::{Link, LinkContext, Peer};
pub use serial::{SerialPort, serial_ports};
pub(crate) use transport::{Connection, LinkError, Opener, Wire};
