//! Tests of the real binary, over real sockets, ptys and files.
#![cfg(unix)]
#![expect(clippy::unwrap_used, reason = "in a test's helpers too, a panic is the report")]

#[macro_use]
mod support;

mod access;
mod anomalies;
mod applications;
mod astm;
mod carrying;
mod catalog;
mod commands;
mod configuration;
mod corpus;
mod crashes;
mod delivery;
mod doctor;
mod enrolment;
mod exports;
mod faults;
mod folders;
mod hl7;
mod host;
mod limits;
mod link_health;
mod logs;
mod mirrors;
mod openapi;
mod otlp;
mod outbox;
mod page;
mod postgres;
mod printing;
mod probe;
mod proof;
mod raw;
mod relay;
mod release;
mod reload;
mod retention;
mod search;
mod store;
mod syslog;
mod tap;
mod tls;
