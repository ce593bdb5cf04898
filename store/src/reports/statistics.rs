//! Counts of the events that match a filter, in total and over time.

use std::collections::BTreeMap;

use labtap_protocols::audit::Severity;
use serde_json::{Value, json};

use crate::database::Sql;
use crate::database::time::time_text;
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;
use crate::search::{Filter, Parameters, log_accessed_event};

const MAX_BUCKETS: i64 = 100;

/// The lengths that a time bucket can have.
const BUCKET_SECONDS: [i64; 10] =
    [10, 60, 300, 900, 3600, 6 * 3600, 86_400, 7 * 86_400, 30 * 86_400, 365 * 86_400];

/// Each breakdown lists at most this many values. Further values are counted together as `OTHER`.
const MAX_VALUES: usize = 500;

/// The counts of one period of time.
#[derive(Default)]
struct Bucket {
    all: i64,
    errors: i64,
}

impl Store {
    pub(crate) fn statistics(
        &self,
        actor: &Actor,
        mut parameters: Parameters,
    ) -> Result<Value, Error> {
        let (filter, reply) = self.database.read(|sql| {
            let filter = self.filter(sql, &mut parameters)?;
            parameters.finish()?;
            count_events(sql, &filter).map(|reply| (filter, reply))
        })?;
        self.record_read(actor, filter.add_to_event(log_accessed_event(0))).map(|()| reply)
    }
}

fn count_events(sql: &mut dyn Sql, filter: &Filter) -> Result<Value, Error> {
    let query = filter.select(sql)?;
    let rows = format!("FROM {} WHERE {}", query.from, query.conditions);
    let values = query.sql_params.values();
    let time = format!("{}.time", query.ordered);
    let mut end = |order| {
        sql.one(&format!("SELECT {time} {rows} ORDER BY {time} {order} LIMIT 1"), &values, |row| {
            row.integer(0)
        })
    };
    let span = end("ASC")?.zip(end("DESC")?);
    let (first, last) = span.unwrap_or_default();
    let fits = |length: &i64| last / length - first / length < MAX_BUCKETS;
    let length = BUCKET_SECONDS
        .map(|seconds| seconds * 1000)
        .into_iter()
        .find(fits)
        .unwrap_or(last / (MAX_BUCKETS - 1) + 1);

    let mut buckets: BTreeMap<_, _> = span
        .iter()
        .flat_map(|_| first / length..=last / length)
        .map(|bucket| (bucket, Bucket::default()))
        .collect();
    let mut counts = [const { BTreeMap::<String, i64>::new() }; 5];
    let select = format!(
        "SELECT {time} / {length}, e.severity, e.event, e.log_type, e.log_table, e.site_id, count(*) {rows} GROUP BY 1, 2, 3, 4, 5, 6"
    );
    sql.each(&select, &values, &mut |row| {
        let count = row.integer(6)?;
        let severity =
            row.integer(1).ok().and_then(|rank| Severity::ALL.get(usize::try_from(rank).ok()?));
        let bucket = buckets.entry(row.integer(0)?).or_default();
        bucket.all += count;
        if severity >= Some(&Severity::Error) {
            bucket.errors += count;
        }
        let names = [severity.map(|severity| severity.as_str())]
            .into_iter()
            .chain((2..6).map(|column| row.text(column).ok()));
        for (counts, name) in counts.iter_mut().zip(names) {
            let name = name.filter(|name| counts.len() < MAX_VALUES || counts.contains_key(*name));
            *counts.entry(name.unwrap_or("OTHER").into()).or_default() += count;
        }
        Ok(())
    })?;
    let total: i64 = buckets.values().map(|bucket| bucket.all).sum();
    let errors: i64 = buckets.values().map(|bucket| bucket.errors).sum();
    let volume = buckets.iter().map(|(bucket, Bucket { all, errors })| {
json!({ "time": time_text(bucket * length), "count": all, "errors": errors })
});
    let [by_severity, by_event, by_log_type, by_table, by_site] = counts;
    Ok(json!({
        "total": total,
        "errors": errors,
        "first": span.map(|_| time_text(first)),
        "last": span.map(|_| time_text(last)),
        "bucketSeconds": length / 1000,
        "volume": volume.collect::<Vec<_>>(),
        "bySeverity": by_severity,
        "byEvent": by_event,
        "byLogType": by_log_type,
        "byTable": by_table,
        "bySite": by_site,
    }))
}
