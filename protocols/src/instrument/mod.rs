//! Traffic between an instrument and its LIS.
//!
//! A [`session::Session`] is one end of a connection: it answers or sends. An
//! [`observer::Observer`] reads both directions for a relay or tap. [`machines`] creates either one
//! for a protocol.

pub mod astm;
pub mod exported_file;
pub mod hl7;
pub mod machines;
pub mod message;
pub mod observer;
#[cfg(test)]
mod observer_tests;
pub mod raw;
pub mod session;
pub mod sniff;
#[cfg(test)]
pub(crate) mod testing;
pub mod trace;
pub mod unfinished;
