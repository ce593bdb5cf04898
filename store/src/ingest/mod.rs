//! Takes in what agents send: events, payloads, heartbeats and backlog files.

pub(crate) mod events;
mod import;
