//! The central store.

mod access;
mod anomalies;
mod database;
mod forwarding;
mod http;
mod ingest;
mod proof;
mod reports;
mod retention;
mod search;
