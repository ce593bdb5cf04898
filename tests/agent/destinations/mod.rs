//! Delivery to each kind of destination.

mod backlog_file;
mod otlp;
mod store;
mod syslog;
mod tls;
