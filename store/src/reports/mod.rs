//! Summaries and files for people: exports, statistics, the fleet's status and the store's health.

pub(crate) mod export;
pub(crate) mod fleet;
pub(crate) mod health;
mod statistics;
