//! Finds events. Each read is on disk as an event before its answer is given.

pub(crate) mod filter;
mod parameters;

use std::fmt;
use std::str::FromStr;

pub(crate) use filter::Filter;
use labtap_protocols::audit::{Draft, EventCode, Head, StreamId};
use labtap_protocols::formats::StoredEvent;
pub(crate) use parameters::Parameters;
use serde_json::{Value, json};

use crate::database::Sql;
use crate::database::streams::PAGE_BYTES;
use crate::database::time::{moment, time_text};
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;

/// Counting stops this far past the page, so that a page costs the same in a store of any size.
const COUNTED_AHEAD: i64 = 10_000;

/// The names that other audit systems' lists have, and the fields that they repeat.
const REPEATED: [(&str, &str); 7] = [
    ("actorId", "user_id"),
    ("action", "activity"),
    ("recordId", "entity_id"),
    ("at", "time"),
    ("txId", "tx_id"),
    ("ip", "ip_address"),
    ("userAgent", "app_id"),
];

/// An event's place in the order of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Cursor([i64; 3]);

pub(crate) struct Found {
    pub(crate) event: StoredEvent,
    pub(crate) cursor: Cursor,
    pub(crate) received: i64,
    flag: Option<String>,
}

#[derive(Clone, Copy)]
pub(crate) struct Window {
    pub(crate) is_ascending: bool,
    pub(crate) after: Option<Cursor>,
    pub(crate) offset: i64,
    pub(crate) limit: i64,
}

impl Store {
    pub(crate) fn list(&self, actor: &Actor, mut parameters: Parameters) -> Result<Value, Error> {
        let (paging, is_grouped) = (parameters.paging()?, parameters.flag("groupByTxId")?);
        let after = parameters.parsed("cursor")?;
        let order = |text: &str| {
            ["desc", "asc"].iter().position(|order| *order == text).ok_or("expected asc or desc")
        };
        let is_ascending = parameters.read("order", order)? == Some(1);
        if after.is_some() && paging.page > 1 {
            return Err(Error::parameter("page", "give it or cursor, not both"));
        }
        let (filter, mut found, total) = self.database.read(|sql| {
            let filter = self.filter(sql, &mut parameters)?;
            parameters.finish()?;
            let window =
                Window { is_ascending, after, offset: paging.offset(), limit: paging.per_page + 1 };
            let (found, total) = (
                find(sql, &filter, window, usize::MAX)?,
                count(sql, &filter, paging.offset() + COUNTED_AHEAD + 1)?,
            );
            Ok((filter, found, total))
        })?;
        let has_more = found.len() as i64 > paging.per_page;
        found.truncate(paging.per_page as usize);
        self.record_read(actor, filter.sign(accessed(found.len())))?;

        let (logs, most) =
            (found.iter().map(Found::describe).collect(), paging.offset() + COUNTED_AHEAD);
        let mut reply = paging.envelope(
            if is_grouped { grouped(logs) } else { logs },
            total.min(most),
            is_grouped,
        );
        reply["totalIsExact"] = (total <= most).into();
        reply["nextCursor"] =
            found.last().filter(|_| has_more).map(|last| last.cursor.to_string()).into();
        reply["warnings"] = filter.warnings.into();
        Ok(reply)
    }

    /// One event, with its exact line. Of two with one id, which a fork can make, the first.
    pub(crate) fn one_event(
        &self,
        actor: &Actor,
        mut parameters: Parameters,
    ) -> Result<Value, Error> {
        let mut only = Parameters(vec![("id".into(), parameters.required("id")?)]);
        parameters.finish()?;
        let (filter, found) = self.database.read(|sql| {
            let (filter, window) = (
                self.filter(sql, &mut only)?,
                Window { is_ascending: true, after: None, offset: 0, limit: 1 },
            );
            find(sql, &filter, window, usize::MAX).map(|mut found| (filter, found.pop()))
        })?;
        let found = found.ok_or(Error::NotFound("event"))?;
        let event = &found.event;
        let listed =
            |key| Some(event.list(key).collect::<Vec<_>>()).filter(|list| !list.is_empty());
        let read = filter
            .sign(accessed(1))
            .with("patients_asked", listed("patient_refs"))
            .with("samples_asked", listed("sample_ids"))
            .with("records_asked", event.text("entity_id").map(|id| vec![id]));
        self.record_read(actor, read)?;
        let mut reply = found.describe();
        reply["line"] = String::from_utf8_lossy(&event.line).into();
        Ok(reply)
    }

    pub(crate) fn record_read(&self, actor: &Actor, draft: Draft) -> Result<(), Error> {
        self.record(actor, ("audit_log", "events"), draft)
    }
}

pub(crate) fn accessed(count: usize) -> Draft {
    Draft::new(EventCode::AUDIT_LOG_ACCESSED).with("record_count", count)
}

/// The events of a window, or as many of them as first reach `max_bytes`.
pub(crate) fn find(
    sql: &mut dyn Sql,
    filter: &Filter,
    window: Window,
    max_bytes: usize,
) -> Result<Vec<Found>, Error> {
    // The cursor takes the place of the period's own bound, so that the index starts from it.
    let mut filter = filter.clone();
    if let Some(Cursor([time, ..])) = window.after {
        let bound = &mut filter.period[usize::from(!window.is_ascending)];
        *bound = bound
            .map(|own| if window.is_ascending { own.max(time) } else { own.min(time) })
            .or(Some(time));
    }
    let mut selection = filter.select(sql)?;
    let (bound, t) = (&mut selection.bound, selection.ordered);
    let (beyond, order) = if window.is_ascending { (">", "") } else { ("<", " DESC") };
    let after = window.after.map(|Cursor(place)| {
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
    let (mut found, mut bytes) = (Vec::<Found>::new(), 0);
    sql.each(&select, &bound.values(), &mut |row| {
        let (cursor, received) =
            (Cursor([row.integer(0)?, row.integer(1)?, row.integer(2)?]), row.integer(4)?);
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
            found.push(Found { event, cursor, received, flag });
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

impl Found {
    /// The event's own fields, and beside them what the store knows.
    fn describe(&self) -> Value {
        let event = &self.event;
        let mut item = Value::from(event.fields().cloned().unwrap_or_default());
        for (name, field) in REPEATED {
            item[name] = event.field(field).clone();
        }
        let [old, new] = event.changes();
        item["changes"] = (!new.is_null()).then(|| json!({ "old": old, "new": new })).into();
        (item["stream"], item["seq"], item["hash"]) =
            (json!(event.head.stream), json!(event.head.seq), json!(event.head.hash));
        (item["received"], item["flag"]) =
            (time_text(self.received).into(), self.flag.clone().into());
        item
    }
}

/// The page's events by their exchange. One that has none stands alone.
fn grouped(logs: Vec<Value>) -> Vec<Value> {
    let mut groups: Vec<(Value, Vec<Value>)> = Vec::new();
    for log in logs {
        match groups
            .iter_mut()
            .find(|(first, _)| !log["txId"].is_null() && first["txId"] == log["txId"])
        {
            Some((_, members)) => members.push(log),
            None => groups.push((log.clone(), vec![log])),
        }
    }
    let group = |(first, members): (Value, Vec<Value>)| {
        json!({
            "txId": first["txId"], "timestamp": first["at"], "actorId": first["actorId"],
            "ip": first["ip"], "userAgent": first["userAgent"], "logs": members,
        })
    };
    groups.into_iter().map(group).collect()
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|part| part.to_string()).join("."))
    }
}

impl FromStr for Cursor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.splitn(3, '.').map(|part| part.parse().ok()).collect::<Option<Vec<i64>>>();
        parts
            .and_then(|parts| parts.try_into().ok())
            .map(Self)
            .ok_or("expected the nextCursor of an earlier reply")
    }
}
