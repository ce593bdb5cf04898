//! The agent: sources describe what happens, the outbox commits and chains it, and destinations
//! deliver it in order.
//!
//! Data flows one way. A source knows the outbox's handle and nothing of destinations; a
//! destination knows its cursor and nothing of sources.

mod backoff;
mod certificates;
mod config;
mod control;
mod daemon;
mod data_dir;
mod destinations;
mod emit;
mod error;
mod health;
mod http;
mod identity;
mod links;
mod local;
mod logging;
mod outbox;
mod probe;
mod send;
mod serve;
mod sources;
mod text_file;
mod trace;

pub use config::{
    Config, ConfigError, Endpoint, ProfileSummary, Profiles, SerialSettings, parse_period,
};
pub use daemon::Agent;
pub use emit::emit;
pub use error::Error;
pub use health::{DestinationStatus, LinkState, LinkStatus, OutboxStatus, Status};
pub use identity::host;
pub use local::Local;
pub use logging::Logging;
pub use probe::{Discovery, probe};
pub use send::{Player, Report};
pub use trace::Traced;
