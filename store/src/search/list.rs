//! The list of events, and one event by its id, as the API gives them.

use serde_json::{Value, json};

use crate::database::time::time_text;
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;
use crate::search::log_accessed_event;
use crate::search::parameters::Parameters;
use crate::search::query::{QueryRange, SearchHit, count, find};

/// The total is counted only this far past the page, so that a page costs the same in a store of
/// any size.
const COUNTED_AHEAD: i64 = 10_000;

/// Field names that other audit systems use, each with the event field whose value it repeats.
const FIELD_ALIASES: [(&str, &str); 7] = [
    ("actorId", "user_id"),
    ("action", "activity"),
    ("recordId", "entity_id"),
    ("at", "time"),
    ("txId", "tx_id"),
    ("ip", "ip_address"),
    ("userAgent", "app_id"),
];

impl SearchHit {
    /// The event's own fields, plus what the store knows about it.
    fn describe(&self) -> Value {
        let event = &self.event;
        let mut item = Value::from(event.fields().cloned().unwrap_or_default());
        for (name, field) in FIELD_ALIASES {
            item[name] = event.field(field).clone();
        }
        let [old, new] = event.changes();
        item["changes"] = (!new.is_null()).then(|| json!({ "old": old, "new": new })).into();
        item["stream"] = json!(event.head.stream);
        item["seq"] = json!(event.head.seq);
        item["hash"] = json!(event.head.hash);
        item["received"] = time_text(self.received).into();
        item["flag"] = self.flag.clone().into();
        item
    }
}

impl Store {
    pub(crate) fn list_events(
        &self,
        actor: &Actor,
        mut parameters: Parameters,
    ) -> Result<Value, Error> {
        let paging = parameters.paging()?;
        let is_grouped = parameters.flag("groupByTxId")?;
        let after = parameters.parsed("cursor")?;
        let is_asc = |text: &str| match text {
            "asc" => Ok(true),
            "desc" => Ok(false),
            _ => Err("expected asc or desc"),
        };
        let is_ascending = parameters.read("order", is_asc)?.unwrap_or(false);
        if after.is_some() && paging.page > 1 {
            return Err(Error::parameter("page", "give page or cursor, not both"));
        }
        let (filter, mut found, total) = self.database.read(|sql| {
            let filter = self.filter(sql, &mut parameters)?;
            parameters.finish()?;
            let range = QueryRange {
                is_ascending,
                after,
                offset: paging.offset(),
                limit: paging.per_page + 1,
            };
            let found = find(sql, &filter, range, None)?;
            let total = count(sql, &filter, paging.offset() + COUNTED_AHEAD + 1)?;
            Ok((filter, found, total))
        })?;
        let has_more = found.len() as i64 > paging.per_page;
        found.truncate(paging.per_page as usize);
        self.record_read(actor, filter.add_to_event(log_accessed_event(found.len())))?;

        let logs = found.iter().map(SearchHit::describe).collect();
        let max_total = paging.offset() + COUNTED_AHEAD;
        let mut reply = paging.envelope(
            if is_grouped { grouped(logs) } else { logs },
            total.min(max_total),
            is_grouped,
        );
        reply["totalIsExact"] = (total <= max_total).into();
        reply["nextCursor"] =
            found.last().filter(|_| has_more).map(|last| last.token.to_string()).into();
        reply["warnings"] = filter.warnings.into();
        Ok(reply)
    }

    /// One event, with its exact line. If two events have the same id, which can happen after a
    /// fork, returns the first.
    pub(crate) fn get_event(
        &self,
        actor: &Actor,
        mut parameters: Parameters,
    ) -> Result<Value, Error> {
        let mut only = Parameters(vec![("id".into(), parameters.required("id")?)]);
        parameters.finish()?;
        let (filter, found) = self.database.read(|sql| {
            let filter = self.filter(sql, &mut only)?;
            let range = QueryRange { is_ascending: true, after: None, offset: 0, limit: 1 };
            find(sql, &filter, range, None).map(|mut found| (filter, found.pop()))
        })?;
        let found = found.ok_or(Error::NotFound("event"))?;
        let event = &found.event;
        let listed =
            |key| Some(event.list(key).collect::<Vec<_>>()).filter(|list| !list.is_empty());
        let read = filter
            .add_to_event(log_accessed_event(1))
            .with("patients_asked", listed("patient_refs"))
            .with("samples_asked", listed("sample_ids"))
            .with("records_asked", event.text("entity_id").map(|id| vec![id]));
        self.record_read(actor, read)?;
        let mut reply = found.describe();
        reply["line"] = String::from_utf8_lossy(&event.line).into();
        Ok(reply)
    }
}

/// Groups a page's events by `txId`. An event without one is a group by itself.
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
