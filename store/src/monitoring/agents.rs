//! The agents, as their heartbeats and their streams show them.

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
    /// `healthy`, `unhealthy`, `silent`, `retired` once it has no token, or `no heartbeat`.
    pub state: &'static str,
    pub last_heard: Timestamp,
    pub backlog: u64,
    pub oldest_waiting_seconds: u32,
    /// How far its clock is ahead of the store's.
    pub clock_skew_seconds: Option<i64>,
    pub problems: Vec<String>,
    /// `intact`, `forked`, `broken`, or `empty` before its first event.
    pub chain: &'static str,
    pub stream: Option<StreamId>,
    pub seq: Seq,
    /// How far a checkpoint vouches for it.
    pub signed_seq: Seq,
    instruments: Vec<LinkStatus>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct LinkStatus {
    id: String,
    state: String,
    last_heard: Option<Timestamp>,
    messages: u64,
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
            Ok((
                StreamId(row.parsed(0)?),
                row.text(1)?.to_owned(),
                row.seq(2)?,
                row.integer(3).unwrap_or(0),
                row.integer(4)? > 0,
            ))
        })?;
        let mut heartbeats = sql.all("SELECT name, heard, heartbeat FROM agents", &[], |row| {
            Ok((
                row.text(0)?.to_owned(),
                Some(row.integer(1)?),
                serde_json::from_slice(row.bytes(2)?).unwrap_or_default(),
            ))
        })?;
        // An agent that delivers by hand, or another program, is known by its newest stream alone.
        let mut known: HashSet<_> = heartbeats.iter().map(|(name, ..)| name.clone()).collect();
        let unheard = streams.iter().rev().filter(|(_, owner, ..)| known.insert(owner.clone()));
        heartbeats.extend(unheard.map(|(id, owner, ..)| {
            (owner.clone(), None, Heartbeat { stream: Some(*id), ..Heartbeat::default() })
        }));

        let enrolled: HashSet<_> =
            Token::active(sql)?.into_iter().map(|token| token.name).collect();
        let (streams, signed): (HashMap<_, _>, HashMap<_, _>) = (
            streams.iter().map(|stream| (stream.0, stream)).collect(),
            proof.signed.iter().copied().collect(),
        );
        let status = |(name, heard, heartbeat): (String, Option<i64>, Heartbeat)| {
            let stream = heartbeat
                .stream
                .and_then(|id| streams.get(&id))
                .filter(|(_, owner, ..)| *owner == name);
            let last_heard = heard.max(stream.map(|(.., received, _)| *received)).unwrap_or(0);
            let link = |link: ReportedLink| {
                let last_heard = heard
                    .zip(link.last_heard_seconds)
                    .map(|(heard, ago)| timestamp(heard - 1000 * i64::from(ago)));
                LinkStatus { id: link.id, state: link.state, last_heard, messages: link.messages }
            };
            // What has arrived since the heartbeat waits no longer.
            let unsent = heartbeat
                .seq
                .zip(stream)
                .map(|(newest, (_, _, stored, ..))| newest.0.saturating_sub(stored.0));
            let backlog = heartbeat.backlog.min(unsent.unwrap_or(u64::MAX));
            AgentStatus {
                state: match heard {
                    _ if !enrolled.contains(&name) => "retired",
                    None => "no heartbeat",
                    _ if now() - last_heard > millis(self.settings.anomalies.silent_after.0) => {
                        "silent"
                    }
                    _ if heartbeat.problems.is_empty() => "healthy",
                    _ => "unhealthy",
                },
                chain: match stream {
                    None => "empty",
                    Some((id, ..))
                        if proof
                            .failure()
                            .is_some_and(|failure| failure.contains(&id.to_string())) =>
                    {
                        "broken"
                    }
                    Some((.., true)) => "forked",
                    Some(_) => "intact",
                },
                seq: stream.map_or(Seq(0), |(_, _, seq, ..)| *seq),
                signed_seq: stream.and_then(|(id, ..)| signed.get(id).copied()).unwrap_or(Seq(0)),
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
