//! The filter that selects events for a list, an export or a legal hold, and its SQL.

use labtap_protocols::audit::{Activity, Draft, LogType, REDACTED, Severity, Table};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Parameters;
use crate::database::search_terms::{TermKind, to_search_text};
use crate::database::time::time_text;
use crate::database::{Sql, SqlParams, params};
use crate::error::Error;
use crate::handle::Store;

/// Each filter parameter, and where its value is stored. The query uses the index of the first
/// parameter that is given, so the most selective ones come first.
const FILTER_PARAMETERS: [(&str, StoredIn); 18] = [
    ("id", StoredIn::IndexedColumn("id")),
    ("txId", StoredIn::IndexedColumn("tx_id")),
    ("sampleId", StoredIn::SearchTerm(TermKind::Sample)),
    ("patientId", StoredIn::SearchTerm(TermKind::Patient)),
    ("patientAsked", StoredIn::SearchTerm(TermKind::PatientAsked)),
    ("recordId", StoredIn::IndexedColumn("entity_id")),
    ("field", StoredIn::SearchTerm(TermKind::Field)),
    ("deviceId", StoredIn::IndexedColumn("device_id")),
    ("actorId", StoredIn::IndexedColumn("user_id")),
    ("machineId", StoredIn::IndexedColumn("machine_id")),
    ("event", StoredIn::IndexedColumn("event")),
    ("siteId", StoredIn::Column("site_id")),
    ("entityType", StoredIn::Column("entity_type")),
    ("table", StoredIn::Column("log_table")),
    ("action", StoredIn::Column("activity")),
    ("logType", StoredIn::Column("log_type")),
    ("mechanism", StoredIn::Column("mechanism")),
    ("flag", StoredIn::Column("flag")),
];

/// The parameters whose value may be a patient's id. Each has the context key under which the event
/// of a read records that value.
const ID_PARAMETERS: [(&str, &str); 4] = [
    ("patientId", "patients_asked"),
    ("patientAsked", "patients_asked"),
    ("sampleId", "samples_asked"),
    ("recordId", "records_asked"),
];

#[derive(Clone, Copy)]
enum StoredIn {
    SearchTerm(TermKind),
    IndexedColumn(&'static str),
    Column(&'static str),
}

/// A filter contains no patient's real id, so it is safe to store and to record in an event.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Filter {
    /// Each parameter's name and values. An event must match one value of every parameter.
    terms: Vec<(String, Vec<String>)>,
    severities: Option<[Severity; 2]>,
    pub(super) period: [Option<i64>; 2],
    #[serde(skip)]
    pub(crate) warnings: Vec<String>,
}

/// The parts of a query over `events e`.
pub(crate) struct QueryParts {
    pub(crate) from: String,
    pub(crate) conditions: String,
    /// The alias of the table to order by. Its index is already in order of `time`, `stream` and
    /// `seq`, so no sort is needed.
    pub(crate) ordered: &'static str,
    pub(crate) sql_params: SqlParams,
}

impl Store {
    /// Builds a filter from the parameters that belong to it, and removes those. A patient's real
    /// id is replaced by its pseudonyms.
    pub(crate) fn filter(
        &self,
        sql: &mut dyn Sql,
        parameters: &mut Parameters,
    ) -> Result<Filter, Error> {
        let mut filter = Filter { period: parameters.period()?, ..Filter::default() };
        filter.severities =
            match (parameters.parsed("severity")?, parameters.parsed("minSeverity")?) {
                (Some(_), Some(_)) => {
                    return Err(Error::parameter(
                        "minSeverity",
                        "give minSeverity or severity, not both",
                    ));
                }
                (Some(only), None) => Some([only, only]),
                (None, least) => least.map(|least| [least, Severity::Critical]),
            };
        for (name, stored_in) in FILTER_PARAMETERS {
            let Some((name, value)) = parameters.read(name, |text| normalize(name, text))? else {
                continue;
            };
            let values = match ID_PARAMETERS.iter().any(|(asked, _)| *asked == name) {
                true => self.stored_forms(sql, stored_in, &value, &mut filter.warnings)?,
                false => vec![value],
            };
            filter.terms.push((name.into(), values));
        }
        Ok(filter)
    }

    /// The values to search for, given an id that may be a patient's. The id itself is used only if
    /// an event already contains it.
    fn stored_forms(
        &self,
        sql: &mut dyn Sql,
        stored_in: StoredIn,
        id: &str,
        warnings: &mut Vec<String>,
    ) -> Result<Vec<String>, Error> {
        let (pseudonyms, key_warnings) = self.pseudonyms(sql, id.trim())?;
        let mut found = Vec::new();
        for form in [id.to_owned()].iter().chain(&pseudonyms) {
            let is_there = match stored_in {
                StoredIn::SearchTerm(kind) => sql.exists(
                    "SELECT 1 FROM marks WHERE kind = ?1 AND value = ?2",
                    params![kind as i64, form],
                )?,
                _ => sql.exists("SELECT 1 FROM events WHERE entity_id = ?1", params![form])?,
            };
            found.extend(is_there.then(|| form.clone()));
        }
        if matches!(stored_in, StoredIn::SearchTerm(TermKind::Patient | TermKind::PatientAsked))
            && !id.starts_with("pt_")
        {
            warnings.extend(key_warnings);
        }
        Ok([found, pseudonyms]
            .into_iter()
            .find(|forms| !forms.is_empty())
            .unwrap_or(vec![REDACTED.into()]))
    }
}

/// Converts a parameter's value to the form that events store. Also returns the parameter's name,
/// which can change.
fn normalize(name: &'static str, text: &str) -> Result<(&'static str, String), String> {
    let value = match name {
        // A value that is not one of the canonical tables means an entity type, as in other audit
        // systems.
        "table" => match text.parse::<Table>() {
            Ok(table) => table.as_str().into(),
            Err(_) => return Ok(("entityType", to_search_text(text).into())),
        },
        "action" => text.parse::<Activity>()?.as_str().into(),
        "logType" => text.parse::<LogType>()?.as_str().into(),
        "mechanism" if ["MANUAL", "AUTOMATIC"].contains(&&*text.to_uppercase()) => {
            text.to_uppercase()
        }
        "mechanism" => return Err("expected MANUAL or AUTOMATIC".into()),
        _ => to_search_text(text).into(),
    };
    Ok((name, value))
}

impl Filter {
    pub(crate) fn is_empty(&self) -> bool {
        self.terms.is_empty() && self.severities.is_none() && self.period == [None, None]
    }

    /// The filter as parameters, for a person to read.
    pub(crate) fn describe(&self) -> Map<String, Value> {
        let terms = self.terms.iter().map(|(name, values)| (name.clone(), values.join(" or ")));
        let severity = self.severities.map(|[least, most]| {
            (if least == most { "severity" } else { "minSeverity" }.into(), least.as_str().into())
        });
        let period = ["fromDate", "toDate"].into_iter().zip(self.period);
        let period = period.filter_map(|(name, time)| Some((name.into(), time_text(time?))));
        terms.chain(severity).chain(period).map(|(name, text)| (name, text.into())).collect()
    }

    /// Adds the filter to the event that records a read.
    pub(crate) fn add_to_event(&self, draft: Draft) -> Draft {
        let draft = draft.with("filters", self.describe());
        self.terms.iter().fold(draft, |draft, (name, values)| {
            match ID_PARAMETERS.iter().find(|(asked, _)| asked == name) {
                Some((_, key)) => draft.with(key, values.clone()),
                None => draft,
            }
        })
    }

    /// Builds the query, using the best index.
    pub(crate) fn select(&self, sql: &dyn Sql) -> Result<QueryParts, Error> {
        let mut sql_params = SqlParams::default();
        let terms = self.term_locations()?;
        let (from, ordered, mut conditions, rest) = match terms.split_first() {
            Some(((StoredIn::SearchTerm(kind), values), rest)) => {
                let joined = format!(
                    "{} AND e.stream = m.stream AND e.seq = m.seq",
                    term_condition("m", *kind, values, &mut sql_params)
                );
                (
                    format!("marks m CROSS JOIN events e{}", sql.index_hint("events_in_order")),
                    "m",
                    vec![joined],
                    rest,
                )
            }
            Some(((StoredIn::IndexedColumn(column), _), _)) => (
                format!("events e{}", sql.index_hint(&format!("events_by_{column}"))),
                "e",
                Vec::new(),
                &terms[..],
            ),
            _ => (
                format!("events e{}", sql.index_hint("events_by_time")),
                "e",
                Vec::new(),
                &terms[..],
            ),
        };
        conditions.extend(self.conditions(rest, ordered, &mut sql_params));
        Ok(QueryParts { from, conditions: conditions.join(" AND "), ordered, sql_params })
    }

    /// An SQL condition that is true for each row of `events e` that the filter does not match.
    pub(crate) fn excludes(&self, sql_params: &mut SqlParams) -> Result<String, Error> {
        Ok(format!(
            "({}) IS NOT TRUE",
            self.conditions(&self.term_locations()?, "e", sql_params).join(" AND ")
        ))
    }

    fn term_locations(&self) -> Result<Vec<(StoredIn, &[String])>, Error> {
        let stored_in = |name: &str| {
            FILTER_PARAMETERS.iter().find(|(key, _)| *key == name).map(|(_, stored_in)| *stored_in)
        };
        let term_locations =
            self.terms.iter().map(|(name, values)| Some((stored_in(name)?, &values[..])));
        term_locations.collect::<Option<_>>().ok_or(Error::NewerFilter)
    }

    fn conditions(
        &self,
        terms: &[(StoredIn, &[String])],
        timed: &str,
        sql_params: &mut SqlParams,
    ) -> Vec<String> {
        // A purged event has no time, so this condition also leaves purged events out.
        let mut conditions = vec![format!(
            "{timed}.time >= {}",
            sql_params.bind(self.period[0].unwrap_or(i64::MIN))
        )];
        conditions
            .extend(self.period[1].map(|to| format!("{timed}.time <= {}", sql_params.bind(to))));
        conditions.extend(self.severities.map(|range| {
            let [least, most] = range.map(|severity| severity as i64);
            format!("e.severity BETWEEN {least} AND {most}")
        }));
        for (stored_in, values) in terms {
            conditions.push(match stored_in {
                StoredIn::IndexedColumn(column) | StoredIn::Column(column) => {
                    format!("e.{column} {}", equals_any(values, sql_params))
                }
                StoredIn::SearchTerm(kind) => {
                    let term = term_condition("x", *kind, values, sql_params);
                    let same_event = "x.time = e.time AND x.stream = e.stream AND x.seq = e.seq";
                    format!("EXISTS (SELECT 1 FROM marks x WHERE {term} AND {same_event})")
                }
            });
        }
        conditions
    }
}

fn term_condition(
    table: &str,
    kind: TermKind,
    values: &[String],
    sql_params: &mut SqlParams,
) -> String {
    format!("{table}.kind = {} AND {table}.value {}", kind as i64, equals_any(values, sql_params))
}

fn equals_any(values: &[String], sql_params: &mut SqlParams) -> String {
    match values {
        [value] => format!("= {}", sql_params.bind(value)),
        _ => format!(
            "IN ({})",
            values.iter().map(|value| sql_params.bind(value)).collect::<Vec<_>>().join(", ")
        ),
    }
}

#[cfg(test)]
pub(crate) fn parameter_names() -> impl Iterator<Item = &'static str> {
    FILTER_PARAMETERS.into_iter().map(|(name, _)| name).chain([
        "severity",
        "minSeverity",
        "fromDate",
        "toDate",
    ])
}
