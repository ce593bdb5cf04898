//! Tests of the real binary, over real sockets, ptys and files.
#![cfg(unix)]
#![expect(clippy::unwrap_used, reason = "in a test's helpers too, a panic is the report")]

#[macro_use]
mod support;

mod agent;
mod architecture;
mod protocols;
mod release;
mod store;
