//! Stores agents' heartbeats.

use jiff::Timestamp;
use labtap_protocols::audit::{Head, Seq, StreamId, shorten};
use serde::{Deserialize, Serialize};

use crate::database::params;
use crate::database::streams::Stream;
use crate::database::time::now;
use crate::error::{Error, RequestError};
use crate::handle::Store;

/// What an agent reports about itself. Fields that a newer agent adds are ignored.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Heartbeat {
    pub(crate) stream: Option<StreamId>,
    /// The seq of the agent's newest event.
    pub(crate) seq: Option<Seq>,
    pub(crate) time: Option<Timestamp>,
    pub(crate) site_id: String,
    pub(crate) workstation_id: String,
    pub(crate) machine_id: String,
    pub(crate) version: String,
    pub(crate) backlog: u64,
    pub(crate) oldest_waiting_seconds: u32,
    pub(crate) days_left: Option<u64>,
    pub(crate) problems: Vec<String>,
    pub(crate) links: Vec<ReportedLink>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ReportedLink {
    pub(crate) id: String,
    pub(crate) state: String,
    pub(crate) last_heard_seconds: Option<u32>,
    pub(crate) messages: u64,
}

const MAX_MACHINES_PER_NAME: i64 = 4096;

const MAX_LISTED: usize = 200;

impl Store {
    /// Stores a heartbeat, and returns the head of the stream that it names. Returns `None` if it
    /// names no stream, or another agent's.
    pub(crate) fn record_heartbeat(&self, agent: &str, body: &[u8]) -> Result<Option<Head>, Error> {
        let wrong =
            |error: serde_json::Error| RequestError::MalformedHeartbeat { column: error.column() };
        let mut heartbeat: Heartbeat = serde_json::from_slice(body).map_err(wrong)?;
        heartbeat.problems.truncate(MAX_LISTED);
        heartbeat.links.truncate(MAX_LISTED);
        let links = heartbeat.links.iter_mut().flat_map(|link| [&mut link.id, &mut link.state]);
        let names = [
            &mut heartbeat.site_id,
            &mut heartbeat.workstation_id,
            &mut heartbeat.machine_id,
            &mut heartbeat.version,
        ];
        names.into_iter().chain(links).for_each(|text| *text = shorten(text, 128).into());
        heartbeat.problems.iter_mut().for_each(|text| *text = shorten(text, 512).into());
        let upsert = "INSERT INTO agents VALUES (?1, ?2, ?3, ?4)
            ON CONFLICT (name, machine_id) DO UPDATE SET heard = excluded.heard, heartbeat = excluded.heartbeat";
        self.database.write(|sql| {
            let others = "SELECT count(*) FROM agents WHERE name = ?1 AND machine_id <> ?2";
            if sql.number(others, params![agent, &heartbeat.machine_id])? < MAX_MACHINES_PER_NAME {
                sql.execute(
                    upsert,
                    params![
                        agent,
                        &heartbeat.machine_id,
                        now(),
                        &serde_json::json!(heartbeat).to_string()
                    ],
                )?;
            }
            let Some(id) = heartbeat.stream else { return Ok(None) };
            Ok(Stream::find(sql, id)?.map_or(Some(Head::empty(id)), |stream| {
                (stream.owner == agent).then_some(stream.head)
            }))
        })
    }
}
