//! The agent: sources describe what happens, the outbox commits and chains it, and destinations
//! deliver it in order.
//!
//! Data flows one way. A source knows the outbox's handle and nothing of destinations; a
//! destination knows its cursor and nothing of sources.

mod backoff;
mod config;
mod control;
mod daemon;
mod data_dir;
mod destinations;
mod error;
mod health;
mod identity;
mod links;
mod local;
mod logging;
mod outbox;
mod send;
mod sources;
mod text_file;

pub use config::{Config, ConfigError, Endpoint, SerialSettings, parse_period};
pub use daemon::Agent;
pub use error::Error;
pub use health::{DestinationStatus, LinkState, LinkStatus, OutboxStatus, Status};
pub use identity::host;
pub use local::Local;
pub use logging::Logging;
pub use send::{Player, Report};
