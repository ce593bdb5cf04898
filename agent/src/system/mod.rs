//! What every part needs from the system: the data directory, the machine's and user's names,
//! memory and tasks.

pub(crate) mod allocator;
pub(crate) mod budget;
pub(crate) mod data_dir;
pub(crate) mod identity;
pub(crate) mod memory_file;
pub(crate) mod task;
