//! What happens on a lab PC: logs, print jobs, the host itself, and the events of applications.

pub mod application;
pub mod documents;
pub mod host;
pub mod log;
pub mod print;
