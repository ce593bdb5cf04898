//! Print jobs: on the wire to a printer, and as an IPP server reports them.

mod format;
pub mod ipp;
mod spool;

pub use spool::observer;
