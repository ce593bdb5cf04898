//! The outbox: normal use, crashes and disk faults.

mod crashes;
#[cfg(target_os = "linux")]
mod disk_faults;
mod faults;
mod forks;
#[cfg(target_os = "linux")]
mod power_loss;
mod room;
mod storage;
