//! How long events are kept. Expired events are first archived, and then purged.

mod archive;
mod holds;
mod purge;

pub use holds::Hold;
use labtap_common::settings::parse_period;
use labtap_protocols::audit::{Change, Draft, EventCode, LogType, Table};

use crate::database::time::{millis, now, time_text};
use crate::database::{Sql, SqlParams};
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;

const YEARS_BY_TABLE: [(Table, u8); 4] =
    [(Table::Patient, 7), (Table::Order, 7), (Table::Master, 5), (Table::System, 2)];

/// The security log is not listed, so it is kept for ever. So is an event with an unknown table or
/// log type.
const YEARS_BY_LOG_TYPE: [(LogType, u8); 3] =
    [(LogType::Data, 7), (LogType::Service, 2), (LogType::Error, 5)];

/// The note with the running store's minimum retention. A purge that runs with another data
/// directory obeys it too.
const MINIMUM_NOTE: &str = "retention.minimum";

/// An SQL condition on `events e`, for the events that have expired and are under no legal hold.
struct ExpiredEvents {
    condition: String,
    sql_params: SqlParams,
    policy_name: String,
}

impl Store {
    /// If the minimum retention in the settings has changed, stores it and records the change.
    pub(crate) fn apply_retention_setting(&self) -> Result<(), Error> {
        let new = self.own_minimum();
        self.write_audited(|sql| {
            let previous = sql.note(MINIMUM_NOTE)?.unwrap_or(0);
            if previous == new || self.data_dir.is_none() {
                return Ok(());
            }
            sql.set_note(MINIMUM_NOTE, &new)?;
            let [previous, new] = [previous, new].map(|millis: i64| (millis / 86_400_000).into());
            let change = Some(Change { field: "retention.minimum_days".into(), previous, new });
            let updated = Draft { change, ..Draft::new(EventCode::INTEGRATION_CONFIG_UPDATED) };
            self.own_stream.record(sql, &Actor::SYSTEM, ("store", "retention"), updated)
        })
    }

    fn expired(&self, sql: &mut dyn Sql) -> Result<ExpiredEvents, Error> {
        let mut sql_params = SqlParams::default();
        let minimum = self.own_minimum().max(sql.note(MINIMUM_NOTE)?.unwrap_or(0));
        let kind = |(table, first): (Table, u8), (log_type, second): (LogType, u8)| {
            let period = parse_period(&format!("{}y", first.max(second))).map_or(i64::MAX, millis);
            let before = now().saturating_sub(period.max(minimum));
            // The time of receipt must be old too. Otherwise a PC whose clock was set back would
            // have its new events purged.
            let received = if self.settings.retention.trust_event_time { i64::MAX } else { before };
            format!(
                "e.log_table = '{}' AND e.log_type = '{}' AND e.time < {before} AND e.received < {received}",
                table.as_str(),
                log_type.as_str()
            )
        };
        let kinds = YEARS_BY_TABLE
            .map(|table| YEARS_BY_LOG_TYPE.map(|log_type| kind(table, log_type)))
            .concat();
        let mut condition = format!("e.flag IS NULL AND ({})", kinds.join(" OR "));
        for filter in holds::active(sql)? {
            condition += &format!(" AND {}", filter.excludes(&mut sql_params)?);
        }
        let floor = Some(minimum / 86_400_000)
            .filter(|days| *days > 0)
            .map(|days| format!(", at least {days} days"));
        Ok(ExpiredEvents {
            condition,
            sql_params,
            policy_name: format!("by table and log type{}", floor.unwrap_or_default()),
        })
    }

    fn own_minimum(&self) -> i64 {
        self.settings.retention.minimum.map_or(0, |minimum| millis(minimum.0))
    }
}

/// The time range and the tables of the events in one archive or one purge step.
#[derive(Default)]
struct Coverage {
    times: Option<(i64, i64)>,
    tables: std::collections::BTreeSet<String>,
}

impl Coverage {
    fn add(&mut self, time: i64, table: &str) {
        self.times = Some(
            self.times.map_or((time, time), |(first, last)| (first.min(time), last.max(time))),
        );
        self.tables.insert(table.into());
    }

    fn add_to_event(self, draft: Draft) -> Draft {
        draft
            .with("window_start", self.times.map(|(first, _)| time_text(first)))
            .with("window_end", self.times.map(|(_, last)| time_text(last)))
            .with("tables", Vec::from_iter(self.tables))
    }
}

/// An event's place in the `events` table.
#[derive(Clone, Copy, Default)]
struct EventKey {
    /// The stream's number.
    stream: i64,
    seq: i64,
}
