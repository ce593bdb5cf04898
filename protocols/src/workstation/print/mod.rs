//! Print jobs: as bytes sent to a printer, and as an IPP server reports them.

mod format;
pub mod ipp;
mod job_collector;

pub use job_collector::{describe_unfinished, observer};
