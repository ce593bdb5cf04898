//! Stores, lists and signs off anomalies. Each anomaly is raised once, is recorded as an event, and
//! stays open until a reviewer signs it off.

use std::time::Duration;

use labtap_protocols::audit::{Draft, EventCode, shorten};
use serde::Serialize;
use serde_json::{Value, json};

use crate::database::search_terms::to_search_text;
use crate::database::time::{millis, now, time_text};
use crate::database::{Row, Sql, SqlParams, params};
use crate::error::{Error, RequestError};
use crate::handle::Store;
use crate::handle::actor::Actor;
use crate::search::{Parameters, log_accessed_event};

const SELECT: &str = "SELECT number, kind, subject, happened, detected, detail, event_id, reviewed, reviewer, reason FROM anomalies";

pub(crate) const KINDS: [AnomalyKind; 13] = [
    AnomalyKind::WriteFailure,
    AnomalyKind::Fork,
    AnomalyKind::Tampering,
    AnomalyKind::DeliveryHeld,
    AnomalyKind::DeliveryFailed,
    AnomalyKind::ErrorBurst,
    AnomalyKind::LogonBurst,
    AnomalyKind::OutOfHoursAccess,
    AnomalyKind::HighVolumeAccess,
    AnomalyKind::ClosedRecordAccess,
    AnomalyKind::SilentAgent,
    AnomalyKind::OldBacklog,
    AnomalyKind::VolumeDrop,
];

/// The rule that raised an anomaly.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum AnomalyKind {
    WriteFailure,
    Fork,
    Tampering,
    DeliveryHeld,
    DeliveryFailed,
    ErrorBurst,
    LogonBurst,
    OutOfHoursAccess,
    HighVolumeAccess,
    ClosedRecordAccess,
    SilentAgent,
    OldBacklog,
    VolumeDrop,
}

impl AnomalyKind {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::WriteFailure => "write_failure",
            Self::Fork => "fork",
            Self::Tampering => "tampering",
            Self::DeliveryHeld => "delivery_held",
            Self::DeliveryFailed => "delivery_failed",
            Self::ErrorBurst => "error_burst",
            Self::LogonBurst => "logon_burst",
            Self::OutOfHoursAccess => "out_of_hours_access",
            Self::HighVolumeAccess => "high_volume_access",
            Self::ClosedRecordAccess => "closed_record_access",
            Self::SilentAgent => "silent_agent",
            Self::OldBacklog => "old_backlog",
            Self::VolumeDrop => "volume_drop",
        }
    }
}

impl Serialize for AnomalyKind {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

/// A row of `anomalies`, as the API and the webhook give it.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct StoredAnomaly {
    pub(crate) id: i64,
    /// Text, because a newer version may have stored a kind that this one does not know.
    pub(crate) kind: String,
    pub(crate) subject: String,
    at: String,
    detected_at: String,
    pub(crate) detail: String,
    event_id: Option<String>,
    reviewed_at: Option<String>,
    reviewed_by: Option<String>,
    reason: Option<String>,
}

pub(super) struct Anomaly {
    pub(super) kind: AnomalyKind,
    pub(super) subject: String,
    pub(super) deduplicate: Deduplicate,
    pub(super) happened: i64,
    pub(super) detail: String,
    pub(super) event_id: Option<String>,
}

/// How to tell that an anomaly repeats an earlier one with the same kind and subject: by an equal
/// episode key, or by being close in time.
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
        let paging = parameters.paging()?;
        let [from, to] = parameters.period()?;
        let mut sql_params = SqlParams::default();
        let status = parameters.read("status", |status| match status {
            "open" => Ok(" AND reviewed IS NULL"),
            "reviewed" => Ok(" AND reviewed IS NOT NULL"),
            _ => Err("expected open or reviewed"),
        })?;
        let known = |text: &str| {
            KINDS
                .into_iter()
                .find(|kind| kind.as_str() == text)
                .ok_or(format!("expected one of {}", KINDS.map(AnomalyKind::as_str).join(", ")))
        };
        let kind = parameters
            .read("kind", known)?
            .map(|kind| format!(" AND kind = {}", sql_params.bind(kind.as_str())));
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
            Ok((sql.all(&select, &sql_params.values(), |row| Ok(json!(read_row(row)?)))?, total))
        })?;
        self.record(actor, ("audit_log", "anomalies"), log_accessed_event(logs.len()))?;
        Ok(paging.envelope(logs, total, false))
    }

    pub(crate) fn review_anomaly(
        &self,
        actor: &Actor,
        id: i64,
        reason: &str,
    ) -> Result<StoredAnomaly, Error> {
        let update = "UPDATE anomalies SET reviewed = ?2, reviewer = ?3, reason = ?4 WHERE number = ?1 AND reviewed IS NULL";
        self.write_audited(|sql| {
            let is_new =
                sql.execute(update, params![id, now(), actor.name(), &*shorten(reason, 512)])? > 0;
            let anomaly = sql
                .one(&format!("{SELECT} WHERE number = ?1"), params![id], read_row)?
                .ok_or(Error::NotFound("anomaly"))?;
            if !is_new {
                return Err(RequestError::AlreadyReviewed.into());
            }
            let reviewed = Draft::new(EventCode::AUDIT_ANOMALY_REVIEWED)
                .because(reason)
                .with("kind", &*anomaly.kind);
            self.own_stream
                .record(sql, actor, ("anomaly", &id.to_string()), reviewed)
                .map(|()| anomaly)
        })
    }

    /// Stores an anomaly, unless it is a duplicate. Call it inside [`Store::write_audited`].
    pub(super) fn raise(&self, sql: &mut dyn Sql, anomaly: &Anomaly) -> Result<(), Error> {
        if anomaly.is_duplicate(sql)? {
            return Ok(());
        }
        let Anomaly { kind, subject, deduplicate, happened, detail, event_id } = anomaly;
        let id = sql.next_number("anomalies")?;
        let subject = to_search_text(subject);
        let detail = shorten(detail, 512);
        let episode =
            if let Deduplicate::ByEpisode(episode) = deduplicate { Some(episode) } else { None };
        let insert =
            "INSERT INTO anomalies VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, NULL, NULL, NULL)";
        sql.execute(
            insert,
            params![
                id,
                kind.as_str(),
                &*subject,
                episode,
                *happened,
                now(),
                &*detail,
                event_id.as_ref()
            ],
        )?;
        let detected = Draft::new(EventCode::AUDIT_ANOMALY_DETECTED)
            .because(detail)
            .with("kind", kind.as_str());
        let detected = detected.with("subject", subject).with("event_id", event_id.clone());
        self.own_stream.record(sql, &Actor::SYSTEM, ("anomaly", &id.to_string()), detected)
    }
}

impl Anomaly {
    pub(super) fn is_duplicate(&self, sql: &mut dyn Sql) -> Result<bool, Error> {
        let select = "SELECT 1 FROM anomalies WHERE kind = ?1 AND subject = ?2 AND";
        let subject = to_search_text(&self.subject);
        match &self.deduplicate {
            Deduplicate::ByEpisode(episode) => sql.exists(
                &format!("{select} episode = ?3"),
                params![self.kind.as_str(), &*subject, episode],
            ),
            Deduplicate::Within(length) => {
                let from = self.happened.saturating_sub(millis(*length));
                let to = self.happened.saturating_add(millis(*length));
                sql.exists(
                    &format!("{select} happened BETWEEN ?3 AND ?4"),
                    params![self.kind.as_str(), &*subject, from, to],
                )
            }
        }
    }
}

/// The first anomaly whose id is greater than `number`.
pub(crate) fn next_after(sql: &mut dyn Sql, number: i64) -> Result<Option<StoredAnomaly>, Error> {
    let select = format!("{SELECT} WHERE number > ?1 ORDER BY number LIMIT 1");
    sql.one(&select, params![number], read_row)
}

fn read_row(row: Row<'_>) -> Result<StoredAnomaly, Error> {
    Ok(StoredAnomaly {
        id: row.integer(0)?,
        kind: row.text(1)?.into(),
        subject: row.text(2)?.into(),
        at: time_text(row.integer(3)?),
        detected_at: time_text(row.integer(4)?),
        detail: row.text(5)?.into(),
        event_id: row.text(6).ok().map(Into::into),
        reviewed_at: row.integer(7).ok().map(time_text),
        reviewed_by: row.text(8).ok().map(Into::into),
        reason: row.text(9).ok().map(Into::into),
    })
}
