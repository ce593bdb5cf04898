//! What `labtap status` shows.

use jiff::Timestamp;
use labtap_protocols::audit::{Head, StreamId};
use serde::{Deserialize, Serialize};

use crate::config::{Side, Transport};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    pub healthy: bool,
    pub running: bool,
    /// Each thing that makes the agent unhealthy.
    pub problems: Vec<String>,
    /// Things worth checking that do not make the agent unhealthy.
    pub warnings: Vec<String>,
    pub outbox: OutboxStatus,
    pub links: Vec<LinkStatus>,
    pub destinations: Vec<DestinationStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OutboxStatus {
    pub stream: StreamId,
    pub seq: u64,
    pub used_bytes: u64,
    pub quota_bytes: u64,
    /// Until it is full of what it may not remove. `None` if that never happens at the present rate.
    pub days_left: Option<u64>,
    pub error: Option<String>,
}

impl OutboxStatus {
    /// The days that are left, in words.
    pub fn forecast(&self) -> String {
        match self.days_left {
            None => "no limit to the days left at the present rate".into(),
            Some(days) => format!("{} left", in_words(days)),
        }
    }
}

pub(super) fn in_words(days: u64) -> String {
    match days {
        0 => "less than a day".into(),
        1 => "about a day".into(),
        _ => format!("about {days} days"),
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LinkStatus {
    pub id: String,
    pub side: Side,
    pub protocol: String,
    pub mode: String,
    pub transport: Transport,
    /// For a listener, the address that it is actually bound to.
    pub address: String,
    pub state: LinkState,
    pub connections: usize,
    /// Since the agent started.
    pub messages: u64,
    pub last_message: Option<Timestamp>,
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LinkState {
    Opening,
    Listening,
    Open,
    /// A polled source whose last poll succeeded.
    Watching,
    Failed,
}

impl std::fmt::Display for LinkState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DestinationStatus {
    pub id: String,
    pub url: String,
    /// How many events are not yet delivered to it.
    pub backlog: u64,
    pub oldest_waiting_seconds: u64,
    pub last_delivery: Option<Timestamp>,
    pub error: Option<String>,
    /// The event that it refuses, which `labtap skip` would skip.
    pub held: Option<Head>,
}
