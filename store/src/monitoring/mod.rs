//! Watches agents and events, and raises anomalies.

pub(crate) mod agent_rules;
pub(crate) mod agents;
pub(crate) mod anomalies;
mod closed_records;
pub(crate) mod event_rules;
