//! The process itself: its exit code, runtime, signals and service manager.

pub(crate) mod exit;
pub(crate) mod runtime;
pub(crate) mod systemd;
