//! Sources: instruments, printers, logs, folders, applications and the host.

mod applications;
mod astm;
mod folders;
mod hl7;
mod host;
mod logs;
mod printing;
mod raw;
mod relay;
#[cfg(target_os = "linux")]
mod relay_bad_disk;
#[cfg(target_os = "linux")]
mod relay_capture;
mod tap;
