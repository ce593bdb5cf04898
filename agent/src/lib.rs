//! The agent: sources describe what happens, the outbox commits and chains it, and destinations
//! deliver it in order.
//!
//! Data flows one way. A source knows the outbox's handle and nothing of destinations; a
//! destination knows its cursor and nothing of sources.

mod config;
mod control;
mod daemon;
mod data_dir;
mod destinations;
mod emit;
mod error;
mod health;
mod identity;
mod links;
mod local;
mod logging;
mod outbox;
mod send;
mod serve;
pub mod setup;
mod sources;
mod status;
mod task;
mod trace;

pub use config::{Config, Endpoint, ProfileSummary, Profiles, SerialSettings};
pub use daemon::Agent;
pub use emit::emit;
pub use error::Error;
pub use identity::{current_user, host};
pub use links::{SerialPort, serial_ports};
pub use local::Local;
pub use logging::Logging;
pub use send::{Player, Report};
pub use status::{DestinationStatus, LinkState, LinkStatus, OutboxStatus, Status};
pub use trace::Traced;
