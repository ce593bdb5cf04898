//! Anomalies: each is raised once, is an event, and stays open until a reviewer signs it off.

use std::time::Duration;

use labtap_protocols::audit::{Draft, EventCode, shorten};
use serde_json::{Value, json};

use crate::database::search_terms::to_search_text;
use crate::database::time::{millis, now, time_text};
use crate::database::{Row, Sql, SqlParams, params};
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;
use crate::search::{Parameters, read_event};

const SELECT: &str = "SELECT number, kind, subject, happened, detected, detail, event_id, reviewed, reviewer, reason FROM anomalies";

pub(crate) const KINDS: [&str; 13] = [
    "write_failure",
    "fork",
    "tampering",
    "delivery_held",
    "delivery_failed",
    "error_burst",
    "logon_burst",
    "out_of_hours_access",
    "high_volume_access",
    "closed_record_access",
    "silent_agent",
    "old_backlog",
    "volume_drop",
];

pub(super) struct Anomaly {
    pub(super) kind: &'static str,
    pub(super) subject: String,
    pub(super) deduplicate: Deduplicate,
    pub(super) happened: i64,
    pub(super) detail: String,
    pub(super) event_id: Option<String>,
}

/// What makes an anomaly the same as an earlier one of its kind and subject.
pub(super) enum Deduplicate {
    ByEpisode(String),
    Within(Duration),
}

impl Store {
    pub(crate) fn list_anomalies(
        &self,
        actor: &Actor,
        mut parameters: Parameters,
    ) -> Result<Value, Error> {
        let (paging, [from, to], mut sql_params) =
            (parameters.paging()?, parameters.period()?, SqlParams::default());
        let status = parameters.read("status", |status| match status {
            "open" => Ok(" AND reviewed IS NULL"),
            "reviewed" => Ok(" AND reviewed IS NOT NULL"),
            _ => Err("expected open or reviewed"),
        })?;
        let known = |text: &str| {
            KINDS
                .into_iter()
                .find(|kind| *kind == text)
                .ok_or(format!("expected one of {}", KINDS.join(", ")))
        };
        let kind = parameters
            .read("kind", known)?
            .map(|kind| format!(" AND kind = {}", sql_params.bind(kind)));
        parameters.finish()?;
        let [from, to] =
            [from.unwrap_or(i64::MIN), to.unwrap_or(i64::MAX)].map(|time| sql_params.bind(time));
        let conditions = format!(
            "WHERE detected BETWEEN {from} AND {to}{}{}",
            status.unwrap_or_default(),
            kind.unwrap_or_default()
        );
        let (logs, total) = self.database.read(|sql| {
            let total = sql.number(
                &format!("SELECT count(*) FROM anomalies {conditions}"),
                &sql_params.values(),
            )?;
            let [limit, offset] =
                [paging.per_page, paging.offset()].map(|number| sql_params.bind(number));
            let select =
                format!("{SELECT} {conditions} ORDER BY number DESC LIMIT {limit} OFFSET {offset}");
            Ok((sql.all(&select, &sql_params.values(), describe)?, total))
        })?;
        self.record(actor, ("audit_log", "anomalies"), read_event(logs.len()))?;
        Ok(paging.envelope(logs, total, false))
    }

    pub(crate) fn review_anomaly(
        &self,
        actor: &Actor,
        id: i64,
        reason: &str,
    ) -> Result<Value, Error> {
        self.write_audited(|sql| {
            let update = "UPDATE anomalies SET reviewed = ?2, reviewer = ?3, reason = ?4 WHERE number = ?1 AND reviewed IS NULL";
            let is_new = sql.execute(update, params![id, now(), actor.name(), &*shorten(reason, 512)])? > 0;
            let anomaly = sql.one(&format!("{SELECT} WHERE number = ?1"), params![id], describe)?.ok_or(Error::NotFound("anomaly"))?;
            if !is_new {
                return Err(Error::Invalid("it has been signed off already".into()));
            }
            let reviewed = Draft::new(EventCode::AUDIT_ANOMALY_REVIEWED).because(reason).with("kind", anomaly["kind"].clone());
            self.own_stream.record(sql, actor, ("anomaly", &id.to_string()), reviewed).map(|()| anomaly)
        })
    }

    /// Within a [`Store::write_audited`].
    pub(super) fn raise(&self, sql: &mut dyn Sql, anomaly: &Anomaly) -> Result<(), Error> {
        if anomaly.is_duplicate(sql)? {
            return Ok(());
        }
        let Anomaly { kind, subject, deduplicate, happened, detail, event_id } = anomaly;
        let (id, subject, detail) =
            (sql.next_number("anomalies")?, to_search_text(subject), shorten(detail, 512));
        let episode =
            if let Deduplicate::ByEpisode(episode) = deduplicate { Some(episode) } else { None };
        let insert =
            "INSERT INTO anomalies VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, NULL, NULL, NULL)";
        sql.execute(
            insert,
            params![id, *kind, &*subject, episode, *happened, now(), &*detail, event_id.as_ref()],
        )?;
        let detected =
            Draft::new(EventCode::AUDIT_ANOMALY_DETECTED).because(detail).with("kind", *kind);
        let detected = detected.with("subject", subject).with("event_id", event_id.clone());
        self.own_stream.record(sql, &Actor::SYSTEM, ("anomaly", &id.to_string()), detected)
    }
}

impl Anomaly {
    pub(super) fn is_duplicate(&self, sql: &mut dyn Sql) -> Result<bool, Error> {
        let (select, subject) = (
            "SELECT 1 FROM anomalies WHERE kind = ?1 AND subject = ?2 AND",
            to_search_text(&self.subject),
        );
        match &self.deduplicate {
            Deduplicate::ByEpisode(episode) => sql
                .exists(&format!("{select} episode = ?3"), params![self.kind, &*subject, episode]),
            Deduplicate::Within(length) => {
                let (from, to) = (
                    self.happened.saturating_sub(millis(*length)),
                    self.happened.saturating_add(millis(*length)),
                );
                sql.exists(
                    &format!("{select} happened BETWEEN ?3 AND ?4"),
                    params![self.kind, &*subject, from, to],
                )
            }
        }
    }
}

/// The first after a number, with its own.
pub(crate) fn next_after(sql: &mut dyn Sql, number: i64) -> Result<Option<(i64, Value)>, Error> {
    let select = format!("{SELECT} WHERE number > ?1 ORDER BY number LIMIT 1");
    sql.one(&select, params![number], |row| Ok((row.integer(0)?, describe(row)?)))
}

fn describe(row: Row<'_>) -> Result<Value, Error> {
    Ok(json!({
        "id": row.integer(0)?,
        "kind": row.text(1)?,
        "subject": row.text(2)?,
        "at": time_text(row.integer(3)?),
        "detectedAt": time_text(row.integer(4)?),
        "detail": row.text(5)?,
        "eventId": row.text(6).ok(),
        "reviewedAt": row.integer(7).ok().map(time_text),
        "reviewedBy": row.text(8).ok(),
        "reason": row.text(9).ok(),
    }))
}
