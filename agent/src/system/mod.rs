//! What every part needs of the machine: the data directory, who we are, and tasks.

pub(crate) mod data_dir;
pub(crate) mod identity;
pub(crate) mod task;
