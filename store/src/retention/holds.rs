//! Legal holds. An event that a hold covers is never archived or purged.

use jiff::Timestamp;
use labtap_protocols::audit::{Draft, EventCode, shorten};
use serde::Serialize;
use serde_json::{Map, Value};

use crate::database::time::{now, timestamp};
use crate::database::{Row, Sql, params};
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;
use crate::search::{Filter, Parameters, query};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Hold {
    pub id: i64,
    pub filters: Map<String, Value>,
    pub reason: String,
    pub created: Timestamp,
    pub released: Option<Timestamp>,
}

impl Store {
    /// `filters` are the parameters that the event list takes. With no filter, the hold covers
    /// everything. Returns the hold's id and how many events it covers now, counting up to a
    /// million.
    pub fn apply_hold(
        &self,
        actor: &Actor,
        filters: Vec<(String, String)>,
        reason: &str,
    ) -> Result<(i64, i64), Error> {
        let (filter, count) = self.database.read(|sql| {
            let mut parameters = Parameters(filters);
            let filter = self.filter(sql, &mut parameters)?;
            parameters.finish()?;
            query::count(sql, &filter, 1_000_000).map(|count| (filter, count))
        })?;
        // Refuse if a site's key is missing. A hold that seems to be in place but covers nothing is
        // worse than no hold.
        if let Some(warning) = filter.warnings.first() {
            return Err(Error::parameter("patientId", warning));
        }
        self.write_audited(|sql| {
            let id = sql.next_number("holds")?;
            let covers = serde_json::json!(filter).to_string();
            sql.execute(
                "INSERT INTO holds VALUES (?1, ?2, ?3, ?4, NULL)",
                params![id, &covers, &*shorten(reason, 512), now()],
            )?;
            let applied = event(EventCode::LEGAL_HOLD_APPLIED, actor, &filter, reason)
                .with("record_count", count);
            self.own_stream
                .record(sql, actor, ("legal_hold", &id.to_string()), applied)
                .map(|()| (id, count))
        })
    }

    pub fn release_hold(&self, actor: &Actor, id: i64, reason: &str) -> Result<(), Error> {
        self.write_audited(|sql| {
            let filter = sql.one(
                "SELECT covers FROM holds WHERE number = ?1 AND released IS NULL",
                params![id],
                read_filter,
            )?;
            let released = event(
                EventCode::LEGAL_HOLD_RELEASED,
                actor,
                &filter.ok_or(Error::NotFound("hold in force"))?,
                reason,
            );
            sql.execute("UPDATE holds SET released = ?2 WHERE number = ?1", params![id, now()])?;
            self.own_stream.record(sql, actor, ("legal_hold", &id.to_string()), released)
        })
    }

    pub fn holds(&self) -> Result<Vec<Hold>, Error> {
        let read = |row: Row<'_>| {
            Ok(Hold {
                filters: read_filter(row)?.describe(),
                id: row.integer(1)?,
                reason: row.text(2)?.into(),
                created: timestamp(row.integer(3)?),
                released: row.integer(4).ok().map(timestamp),
            })
        };
        self.database.read(|sql| {
            sql.all(
                "SELECT covers, number, reason, created, released FROM holds ORDER BY number",
                &[],
                read,
            )
        })
    }
}

pub(super) fn active(sql: &mut dyn Sql) -> Result<Vec<Filter>, Error> {
    sql.all("SELECT covers FROM holds WHERE released IS NULL", &[], read_filter)
}

fn read_filter(row: Row<'_>) -> Result<Filter, Error> {
    serde_json::from_slice(row.bytes(0)?)
        .map_err(|_| Error::Tampered("a legal hold cannot be read".into()))
}

fn event(code: EventCode, actor: &Actor, filter: &Filter, reason: &str) -> Draft {
    let draft = Draft::new(code).because(reason).with("policy_name", "legal hold");
    draft.with("approved_by", actor.name()).with("filters", filter.describe())
}
