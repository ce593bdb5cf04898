//! What a technician does on site: enrol, add instruments, and find out what is wrong.

mod doctor;
mod draft;
mod enrol;
mod probe;
mod records;

pub use doctor::{Check, Verdict, examine};
pub use draft::{NewInstrument, add_instrument, ensure_config};
pub use enrol::{Enrolment, enrol};
pub use probe::{Discovery, probe};
pub use records::{write_bundle, write_report};
