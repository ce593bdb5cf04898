//! Links: the sockets and serial ports that traffic comes by.

mod connection;
mod driver;
pub(crate) mod http_server;
mod link;
mod serial;
mod transport;

pub(crate) use connection::{CloseReason, ConnectionHandle, ConnectionSlot};
pub(crate) use driver::{SessionSink, drive, elapsed, now, read_chunk, sleep_until};
pub(crate) use link::{Connection, Link, LinkContext};
pub use serial::{SerialPort, serial_ports};
pub(crate) use transport::{LinkError, OpenedWire, Opener, Wire};
