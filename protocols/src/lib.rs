//! Every format and state machine of labtap, with no I/O, runtime or clock.
//!
//! A protocol is a [`session::Session`]: `handle_*` takes input and the time, and `poll_*` gives
//! output and the next deadline. The agent's one driver runs them all.

pub mod application;
pub mod astm;
pub mod audit;
pub mod carry;
pub mod charset;
pub mod documents;
pub mod enrolment;
pub mod files;
pub mod hl7;
pub mod host;
pub mod log;
pub mod machines;
pub mod message;
mod noise;
pub mod notation;
pub mod observer;
#[cfg(test)]
mod observer_tests;
pub mod outside;
pub mod pattern;
pub mod print;
pub mod raw;
pub mod record;
pub mod session;
pub mod sniff;
#[cfg(test)]
mod testing;
pub mod trace;
