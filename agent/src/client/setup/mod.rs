//! What a technician does on site: enrol, add instruments, and find out what is wrong.

mod config_editor;
mod doctor;
mod enrol;
mod probe;
mod report;

pub use config_editor::{NewInstrument, add_instrument, ensure_config};
pub use doctor::{Check, CheckResult, run_checks};
pub use enrol::{Enrolment, enrol};
pub use probe::{ProbeResult, probe};
pub use report::{write_report, write_support_archive};
