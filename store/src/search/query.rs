//! Runs a filter against the events table.

use std::fmt;
use std::str::FromStr;

use labtap_protocols::audit::{Head, StreamId};
use labtap_protocols::formats::StoredEvent;

use crate::database::Sql;
use crate::database::streams::PAGE_BYTES;
use crate::database::time::moment;
use crate::error::Error;
use crate::search::filter::Filter;

/// An event's place in the order of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PageToken([i64; 3]);

impl fmt::Display for PageToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|part| part.to_string()).join("."))
    }
}

impl FromStr for PageToken {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.splitn(3, '.').map(|part| part.parse().ok()).collect::<Option<Vec<i64>>>();
        parts
            .and_then(|parts| parts.try_into().ok())
            .map(Self)
            .ok_or("expected the nextCursor of an earlier reply")
    }
}

pub(crate) struct SearchHit {
    pub(crate) event: StoredEvent,
    pub(crate) cursor: PageToken,
    pub(crate) received: i64,
    pub(super) flag: Option<String>,
}

#[derive(Clone, Copy)]
pub(crate) struct QueryRange {
    pub(crate) is_ascending: bool,
    pub(crate) after: Option<PageToken>,
    pub(crate) offset: i64,
    pub(crate) limit: i64,
}

/// The events of a window, or as many of them as first reach `max_bytes`.
pub(crate) fn find(
    sql: &mut dyn Sql,
    filter: &Filter,
    window: QueryRange,
    max_bytes: usize,
) -> Result<Vec<SearchHit>, Error> {
    // The cursor takes the place of the period's own bound, so that the index starts from it.
    let mut filter = filter.clone();
    if let Some(PageToken([time, ..])) = window.after {
        let bound = &mut filter.period[usize::from(!window.is_ascending)];
        *bound = bound
            .map(|own| if window.is_ascending { own.max(time) } else { own.min(time) })
            .or(Some(time));
    }
    let mut selection = filter.select(sql)?;
    let (bound, t) = (&mut selection.bound, selection.ordered);
    let (beyond, order) = if window.is_ascending { (">", "") } else { ("<", " DESC") };
    let after = window.after.map(|PageToken(place)| {
        format!(
            " AND ({t}.time, {t}.stream, {t}.seq) {beyond} ({})",
            place.map(|part| bound.bind(part)).join(", ")
        )
    });
    let select = format!(
        "SELECT e.time, e.stream, e.seq, e.hash, e.received, e.flag, e.line, (SELECT id FROM streams WHERE number = e.stream)
         FROM {} WHERE {}{} ORDER BY {t}.time{order}, {t}.stream{order}, {t}.seq{order} LIMIT {} OFFSET {}",
        selection.from,
        selection.conditions,
        after.unwrap_or_default(),
        bound.bind(window.limit),
        bound.bind(window.offset)
    );
    let (mut found, mut bytes) = (Vec::<SearchHit>::new(), 0);
    sql.each(&select, &bound.values(), &mut |row| {
        let (cursor, received) =
            (PageToken([row.integer(0)?, row.integer(1)?, row.integer(2)?]), row.integer(4)?);
        // An event may hold two forms of one id.
        if bytes < max_bytes && found.last().is_none_or(|last| last.cursor != cursor) {
            let head =
                Head { stream: StreamId(row.parsed(7)?), seq: row.seq(2)?, hash: row.hash(3)? };
            let line = row.bytes(6)?;
            // A list has no use for a line too long to be read as an event.
            let line = if max_bytes == usize::MAX && window.limit > 1 {
                &line[..line.len().min(PAGE_BYTES)]
            } else {
                line
            };
            bytes += line.len();
            let (event, flag) = (
                StoredEvent::new(line.into(), head, moment(received)),
                row.text(5).ok().map(Into::into),
            );
            found.push(SearchHit { event, cursor, received, flag });
        }
        Ok(())
    })?;
    Ok(found)
}

pub(crate) fn count(sql: &mut dyn Sql, filter: &Filter, most: i64) -> Result<i64, Error> {
    let mut selection = filter.select(sql)?;
    let limit = selection.bound.bind(most);
    let select = format!(
        "SELECT count(*) FROM (SELECT 1 FROM {} WHERE {} LIMIT {limit}) counted",
        selection.from, selection.conditions
    );
    sql.number(&select, &selection.bound.values())
}
