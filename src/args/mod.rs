//! The arguments that several commands share.

mod config_file;
mod port;
#[cfg(feature = "store")]
pub(crate) mod store;
mod values;

pub(crate) use config_file::ConfigFile;
pub(crate) use port::Port;
pub(crate) use values::{period, read_file, reason};
