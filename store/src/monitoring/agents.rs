//! Each agent's status, worked out from its heartbeats and its streams.

use std::collections::{HashMap, HashSet};

use jiff::Timestamp;
use labtap_protocols::audit::{Seq, StreamId};
use serde::Serialize;

use crate::access::Token;
use crate::database::time::{millis, now, timestamp};
use crate::database::{Sql, params};
use crate::error::Error;
use crate::handle::{Store, own_stream};
use crate::ingest::heartbeat::{Heartbeat, ReportedLink};
use crate::proof::ProofStatus;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct AgentStatus {
    pub name: String,
    pub site_id: String,
    pub workstation_id: String,
    pub machine_id: String,
    pub version: String,
    pub state: AgentHealth,
    pub last_heard: Timestamp,
    pub backlog: u64,
    pub oldest_waiting_seconds: u32,
    /// Until its outbox is full, if it will be.
    pub days_left: Option<u64>,
    /// How far the agent's clock is ahead of the store's.
    pub clock_skew_seconds: Option<i64>,
    pub problems: Vec<String>,
    pub chain: ChainState,
    pub stream: Option<StreamId>,
    pub seq: Seq,
    /// The last seq that a signed checkpoint covers.
    pub signed_seq: Seq,
    instruments: Vec<FleetLink>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct FleetLink {
    id: String,
    state: String,
    last_heard: Option<Timestamp>,
    messages: u64,
}

/// How an agent is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AgentHealth {
    Healthy,
    /// Its last heartbeat lists problems.
    Unhealthy,
    /// Nothing has come from it for longer than `anomalies.silent_after`.
    Silent,
    /// It has no valid token.
    Retired,
    /// It has delivered events, but has never sent a heartbeat.
    NoHeartbeat,
}

impl AgentHealth {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Unhealthy => "unhealthy",
            Self::Silent => "silent",
            Self::Retired => "retired",
            Self::NoHeartbeat => "no heartbeat",
        }
    }
}

impl Serialize for AgentHealth {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

/// The state of an agent's current stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChainState {
    Intact,
    /// A batch disagreed with the stored chain.
    Forked,
    /// The store's last check of itself failed in this stream.
    Broken,
    /// It has no event yet.
    Empty,
}

impl ChainState {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Intact => "intact",
            Self::Forked => "forked",
            Self::Broken => "broken",
            Self::Empty => "empty",
        }
    }
}

impl Serialize for ChainState {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

/// What the store has of one stream of an agent.
struct StreamSummary {
    id: StreamId,
    owner: String,
    seq: Seq,
    /// When its newest event was received.
    received: i64,
    has_forked: bool,
}

impl Store {
    pub(crate) fn agents(
        &self,
        sql: &mut dyn Sql,
        proof: &ProofStatus,
    ) -> Result<Vec<AgentStatus>, Error> {
        let select = "SELECT id, owner, seq, (SELECT received FROM events WHERE stream = number AND events.seq = streams.seq),
            (SELECT count(*) FROM forks WHERE forks.stream = streams.id) FROM streams WHERE owner <> ?1 ORDER BY number";
        let streams = sql.all(select, params![own_stream::OWNER], |row| {
            Ok(StreamSummary {
                id: StreamId(row.parsed(0)?),
                owner: row.text(1)?.to_owned(),
                seq: row.seq(2)?,
                received: row.integer(3).unwrap_or(0),
                has_forked: row.integer(4)? > 0,
            })
        })?;
        let mut heartbeats = sql.all("SELECT name, heard, heartbeat FROM agents", &[], |row| {
            Ok((
                row.text(0)?.to_owned(),
                Some(row.integer(1)?),
                serde_json::from_slice(row.bytes(2)?).unwrap_or_default(),
            ))
        })?;
        // Some senders have no heartbeat: agents whose backlog is carried by hand, and other
        // programs. List each with its newest stream.
        let mut known: HashSet<_> = heartbeats.iter().map(|(name, ..)| name.clone()).collect();
        let unheard = streams.iter().rev().filter(|stream| known.insert(stream.owner.clone()));
        heartbeats.extend(unheard.map(|StreamSummary { id, owner, .. }| {
            (owner.clone(), None, Heartbeat { stream: Some(*id), ..Heartbeat::default() })
        }));

        let enrolled: HashSet<_> =
            Token::active(sql)?.into_iter().map(|token| token.name).collect();
        let streams: HashMap<_, _> = streams.iter().map(|stream| (stream.id, stream)).collect();
        let signed: HashMap<_, _> = proof.signed.iter().copied().collect();
        let status = |(name, heard, heartbeat): (String, Option<i64>, Heartbeat)| {
            let stream = heartbeat
                .stream
                .and_then(|id| streams.get(&id))
                .filter(|stream| stream.owner == name);
            let last_heard = heard.max(stream.map(|stream| stream.received)).unwrap_or(0);
            let link = |link: ReportedLink| {
                let last_heard = heard
                    .zip(link.last_heard_seconds)
                    .map(|(heard, ago)| timestamp(heard - 1000 * i64::from(ago)));
                FleetLink { id: link.id, state: link.state, last_heard, messages: link.messages }
            };
            // Events that have arrived since the heartbeat are no longer backlog.
            let unsent = heartbeat
                .seq
                .zip(stream)
                .map(|(newest, stream)| newest.0.saturating_sub(stream.seq.0));
            let backlog = heartbeat.backlog.min(unsent.unwrap_or(u64::MAX));
            AgentStatus {
                state: match heard {
                    _ if !enrolled.contains(&name) => AgentHealth::Retired,
                    None => AgentHealth::NoHeartbeat,
                    _ if now() - last_heard > millis(self.settings.anomalies.silent_after.0) => {
                        AgentHealth::Silent
                    }
                    _ if heartbeat.problems.is_empty() => AgentHealth::Healthy,
                    _ => AgentHealth::Unhealthy,
                },
                chain: match stream {
                    None => ChainState::Empty,
                    Some(StreamSummary { id, .. })
                        if proof
                            .failure()
                            .is_some_and(|failure| failure.contains(&id.to_string())) =>
                    {
                        ChainState::Broken
                    }
                    Some(stream) if stream.has_forked => ChainState::Forked,
                    Some(_) => ChainState::Intact,
                },
                seq: stream.map_or(Seq(0), |stream| stream.seq),
                signed_seq: stream
                    .and_then(|stream| signed.get(&stream.id).copied())
                    .unwrap_or(Seq(0)),
                clock_skew_seconds: heard
                    .zip(heartbeat.time)
                    .map(|(heard, time)| (time.as_millisecond() - heard) / 1000),
                last_heard: timestamp(last_heard),
                instruments: heartbeat.links.into_iter().map(link).collect(),
                name,
                site_id: heartbeat.site_id,
                workstation_id: heartbeat.workstation_id,
                machine_id: heartbeat.machine_id,
                version: heartbeat.version,
                backlog,
                days_left: heartbeat.days_left,
                oldest_waiting_seconds: if backlog > 0 {
                    heartbeat.oldest_waiting_seconds
                } else {
                    0
                },
                problems: heartbeat.problems,
                stream: heartbeat.stream,
            }
        };
        let mut agents: Vec<_> = heartbeats.into_iter().map(status).collect();
        agents.sort_by(|a, b| (&a.site_id, &a.name).cmp(&(&b.site_id, &b.name)));
        Ok(agents)
    }
}
