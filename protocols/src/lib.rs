//! Every format and state machine of labtap, with no I/O, runtime or clock.
//!
//! In each state machine, `handle_*` takes input and the time, and `poll_*` gives output and the
//! next deadline.

pub mod audit;
pub mod delivery;
pub mod formats;
pub mod instrument;
pub mod text;
pub mod workstation;
