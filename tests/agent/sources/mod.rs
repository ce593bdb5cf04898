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
mod tap;
