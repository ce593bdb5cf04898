//! Takes in what agents send: events, payloads, heartbeats and backlog files.

pub(crate) mod events;
pub(crate) mod heartbeat;
mod import;
mod payloads;
