//! Traffic between an instrument and its LIS.
//!
//! An end that answers or sends is a [`session::Session`]. A relay or tap reads both directions
//! with an [`observer::Observer`]. [`machines`] chooses either one for a protocol.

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
