//! Tests of the real binary, over real sockets, ptys and files.
#![cfg(unix)]
#![expect(clippy::unwrap_used, reason = "in a test's helpers too, a panic is the report")]

mod applications;
mod astm;
mod catalog;
mod commands;
mod configuration;
mod corpus;
mod crashes;
mod delivery;
mod faults;
mod folders;
mod hl7;
mod host;
mod link_health;
mod logs;
mod outbox;
mod printing;
mod probe;
mod raw;
mod relay;
mod store;
mod support;
mod tap;
mod tls;
