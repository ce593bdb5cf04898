//! The agents, as their heartbeats and their streams show them.

use std::collections::{HashMap, HashSet};

use jiff::Timestamp;
use labtap_protocols::audit::{Head, Seq, StreamId, shorten};
use serde::{Deserialize, Serialize};

use crate::access::Token;
use crate::database::streams::Stream;
use crate::database::time::{millis, moment, now};
use crate::database::{Sql, params};
use crate::error::Error;
use crate::forwarding;
use crate::forwarding::OutletStatus;
use crate::handle::{Store, journal};
use crate::proof::Proof;

const MAX_MACHINES_PER_NAME: i64 = 4096;
const MAX_LISTED: usize = 200;

/// What an agent says of itself. Whatever a newer one adds is passed over.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Heartbeat {
    stream: Option<StreamId>,
    /// Its newest event.
    seq: Option<Seq>,
    time: Option<Timestamp>,
    site_id: String,
    workstation_id: String,
    machine_id: String,
    version: String,
    backlog: u64,
    oldest_waiting_seconds: u32,
    problems: Vec<String>,
    links: Vec<Link>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Link {
    id: String,
    state: String,
    last_heard_seconds: Option<u32>,
    messages: u64,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Fleet {
    pub agents: Vec<AgentStatus>,
    /// The store's own destinations and mirrors.
    pub destinations: Vec<OutletStatus>,
    pub last_checkpoint: Option<Timestamp>,
    pub last_verified: Option<Timestamp>,
    /// What the store's last check of itself found wrong.
    pub proof_failure: Option<String>,
    pub open_anomalies: i64,
}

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
    /// Notes a heartbeat, and returns the head of the stream that it names, unless that is another's.
    pub(crate) fn hear(&self, agent: &str, body: &[u8]) -> Result<Option<Head>, Error> {
        let wrong = |error: serde_json::Error| {
            Error::Invalid(format!("the body is not a heartbeat (column {})", error.column()))
        };
        let mut beat: Heartbeat = serde_json::from_slice(body).map_err(wrong)?;
        beat.problems.truncate(MAX_LISTED);
        beat.links.truncate(MAX_LISTED);
        let links = beat.links.iter_mut().flat_map(|link| [&mut link.id, &mut link.state]);
        let names =
            [&mut beat.site_id, &mut beat.workstation_id, &mut beat.machine_id, &mut beat.version];
        names.into_iter().chain(links).for_each(|text| *text = shorten(text, 128).into());
        beat.problems.iter_mut().for_each(|text| *text = shorten(text, 512).into());
        self.database.write(|sql| {
            let others = "SELECT count(*) FROM agents WHERE name = ?1 AND machine_id <> ?2";
            if sql.number(others, params![agent, &beat.machine_id])? < MAX_MACHINES_PER_NAME {
                let upsert = "INSERT INTO agents VALUES (?1, ?2, ?3, ?4)
                    ON CONFLICT (name, machine_id) DO UPDATE SET heard = excluded.heard, heartbeat = excluded.heartbeat";
                sql.execute(upsert, params![agent, &beat.machine_id, now(), &serde_json::json!(beat).to_string()])?;
            }
            let Some(id) = beat.stream else { return Ok(None) };
            Ok(Stream::find(sql, id)?.map_or(Some(Head::empty(id)), |stream| (stream.owner == agent).then_some(stream.head)))
        })
    }

    pub fn fleet(&self) -> Result<Fleet, Error> {
        self.database.read(|sql| {
            let proof = Proof::read(sql)?;
            Ok(Fleet {
                agents: self.agents(sql, &proof)?,
                destinations: forwarding::statuses(sql)?,
                last_checkpoint: proof.signed_at.map(moment),
                last_verified: proof.verified_at.map(moment),
                proof_failure: proof.failure().map(Into::into),
                open_anomalies: sql
                    .number("SELECT count(*) FROM anomalies WHERE reviewed IS NULL", &[])?,
            })
        })
    }

    pub(crate) fn agents(
        &self,
        sql: &mut dyn Sql,
        proof: &Proof,
    ) -> Result<Vec<AgentStatus>, Error> {
        let select = "SELECT id, owner, seq, (SELECT received FROM events WHERE stream = number AND events.seq = streams.seq),
            (SELECT count(*) FROM forks WHERE forks.stream = streams.id) FROM streams WHERE owner <> ?1 ORDER BY number";
        let streams = sql.all(select, params![journal::OWNER], |row| {
            Ok((
                StreamId(row.parsed(0)?),
                row.text(1)?.to_owned(),
                row.seq(2)?,
                row.integer(3).unwrap_or(0),
                row.integer(4)? > 0,
            ))
        })?;
        let mut beats = sql.all("SELECT name, heard, heartbeat FROM agents", &[], |row| {
            Ok((
                row.text(0)?.to_owned(),
                Some(row.integer(1)?),
                serde_json::from_slice(row.bytes(2)?).unwrap_or_default(),
            ))
        })?;
        // An agent that delivers by hand, or another program, is known by its newest stream alone.
        let mut known: HashSet<_> = beats.iter().map(|(name, ..)| name.clone()).collect();
        let unheard = streams.iter().rev().filter(|(_, owner, ..)| known.insert(owner.clone()));
        beats.extend(unheard.map(|(id, owner, ..)| {
            (owner.clone(), None, Heartbeat { stream: Some(*id), ..Heartbeat::default() })
        }));

        let enrolled: HashSet<_> =
            Token::in_force(sql)?.into_iter().map(|token| token.name).collect();
        let (streams, signed): (HashMap<_, _>, HashMap<_, _>) = (
            streams.iter().map(|stream| (stream.0, stream)).collect(),
            proof.signed.iter().copied().collect(),
        );
        let status = |(name, heard, beat): (String, Option<i64>, Heartbeat)| {
            let stream =
                beat.stream.and_then(|id| streams.get(&id)).filter(|(_, owner, ..)| *owner == name);
            let last_heard = heard.max(stream.map(|(.., received, _)| *received)).unwrap_or(0);
            let link = |link: Link| {
                let last_heard = heard
                    .zip(link.last_heard_seconds)
                    .map(|(heard, ago)| moment(heard - 1000 * i64::from(ago)));
                LinkStatus { id: link.id, state: link.state, last_heard, messages: link.messages }
            };
            // What has arrived since the heartbeat waits no longer.
            let unsent = beat
                .seq
                .zip(stream)
                .map(|(newest, (_, _, held, ..))| newest.0.saturating_sub(held.0));
            let backlog = beat.backlog.min(unsent.unwrap_or(u64::MAX));
            AgentStatus {
                state: match heard {
                    _ if !enrolled.contains(&name) => "retired",
                    None => "no heartbeat",
                    _ if now() - last_heard > millis(self.settings.anomalies.silent_after.0) => {
                        "silent"
                    }
                    _ if beat.problems.is_empty() => "healthy",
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
                    .zip(beat.time)
                    .map(|(heard, time)| (time.as_millisecond() - heard) / 1000),
                last_heard: moment(last_heard),
                instruments: beat.links.into_iter().map(link).collect(),
                name,
                site_id: beat.site_id,
                workstation_id: beat.workstation_id,
                machine_id: beat.machine_id,
                version: beat.version,
                backlog,
                oldest_waiting_seconds: if backlog > 0 { beat.oldest_waiting_seconds } else { 0 },
                problems: beat.problems,
                stream: beat.stream,
            }
        };
        let mut agents: Vec<_> = beats.into_iter().map(status).collect();
        agents.sort_by(|a, b| (&a.site_id, &a.name).cmp(&(&b.site_id, &b.name)));
        Ok(agents)
    }
}
