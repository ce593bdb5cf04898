//! Runs a filter against the events table.

use std::fmt;
use std::str::FromStr;

use labtap_protocols::audit::{Head, StreamId};
use labtap_protocols::formats::StoredEvent;

use crate::database::Sql;
use crate::database::streams::PAGE_BYTES;
use crate::database::time::timestamp;
use crate::error::Error;
use crate::search::filter::Filter;

/// An event's position in time order, from which the next page starts. The API calls it `cursor`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PageToken {
    time: i64,
    stream: i64,
    seq: i64,
}

impl fmt::Display for PageToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.time, self.stream, self.seq)
    }
}

impl FromStr for PageToken {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.splitn(3, '.').map(|part| part.parse().ok()).collect::<Option<Vec<i64>>>();
        parts
            .and_then(|parts| parts.try_into().ok())
            .map(|[time, stream, seq]: [i64; 3]| Self { time, stream, seq })
            .ok_or("expected the nextCursor of an earlier reply")
    }
}

pub(crate) struct SearchHit {
    pub(crate) event: StoredEvent,
    pub(crate) token: PageToken,
    pub(crate) received: i64,
    pub(super) flag: Option<String>,
}

/// Which of the matching events to return, and in which order.
#[derive(Clone, Copy)]
pub(crate) struct QueryRange {
    pub(crate) is_ascending: bool,
    pub(crate) after: Option<PageToken>,
    pub(crate) offset: i64,
    pub(crate) limit: i64,
}

/// The matching events in a range. With `max_bytes`, stops adding events once their lines reach
/// that size.
pub(crate) fn find(
    sql: &mut dyn Sql,
    filter: &Filter,
    range: QueryRange,
    max_bytes: Option<usize>,
) -> Result<Vec<SearchHit>, Error> {
    // Narrow the period to the page token's time, so that the index scan starts there.
    let mut filter = filter.clone();
    if let Some(PageToken { time, .. }) = range.after {
        let [from, to] = &mut filter.period;
        if range.is_ascending {
            *from = Some(from.map_or(time, |from| from.max(time)));
        } else {
            *to = Some(to.map_or(time, |to| to.min(time)));
        }
    }
    let mut query = filter.select(sql)?;
    let sql_params = &mut query.sql_params;
    let t = query.ordered;
    let (beyond, order) = if range.is_ascending { (">", "") } else { ("<", " DESC") };
    let after = range.after.map(|PageToken { time, stream, seq }| {
        format!(
            " AND ({t}.time, {t}.stream, {t}.seq) {beyond} ({})",
            [time, stream, seq].map(|part| sql_params.bind(part)).join(", ")
        )
    });
    let select = format!(
        "SELECT e.time, e.stream, e.seq, e.hash, e.received, e.flag, e.line, (SELECT id FROM streams WHERE number = e.stream)
         FROM {} WHERE {}{} ORDER BY {t}.time{order}, {t}.stream{order}, {t}.seq{order} LIMIT {} OFFSET {}",
        query.from,
        query.conditions,
        after.unwrap_or_default(),
        sql_params.bind(range.limit),
        sql_params.bind(range.offset)
    );
    let mut found = Vec::<SearchHit>::new();
    let mut bytes = 0;
    sql.each(&select, &sql_params.values(), &mut |row| {
        let token =
            PageToken { time: row.integer(0)?, stream: row.integer(1)?, seq: row.integer(2)? };
        let received = row.integer(4)?;
        // Skip duplicate rows: an event is found twice if it contains two forms of the same id.
        if max_bytes.is_none_or(|max| bytes < max)
            && found.last().is_none_or(|last| last.token != token)
        {
            let head =
                Head { stream: StreamId(row.parsed(7)?), seq: row.seq(2)?, hash: row.hash(3)? };
            let line = row.bytes(6)?;
            // In a list, cut a line that is too long to be a valid event.
            let line = if max_bytes.is_none() && range.limit > 1 {
                &line[..line.len().min(PAGE_BYTES)]
            } else {
                line
            };
            bytes += line.len();
            let event = StoredEvent::new(line.into(), head, timestamp(received));
            let flag = row.text(5).ok().map(Into::into);
            found.push(SearchHit { event, token, received, flag });
        }
        Ok(())
    })?;
    Ok(found)
}

pub(crate) fn count(sql: &mut dyn Sql, filter: &Filter, max: i64) -> Result<i64, Error> {
    let mut query = filter.select(sql)?;
    let limit = query.sql_params.bind(max);
    let select = format!(
        "SELECT count(*) FROM (SELECT 1 FROM {} WHERE {} LIMIT {limit}) counted",
        query.from, query.conditions
    );
    sql.number(&select, &query.sql_params.values())
}
