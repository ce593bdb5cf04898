//! Links: their health and their limits.

mod allow_list;
mod health;
mod limits;
#[cfg(target_os = "linux")]
mod memory;
