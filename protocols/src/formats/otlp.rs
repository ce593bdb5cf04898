//! OTLP logs, in JSON.

use jiff::Timestamp;
use serde_json::{Value, json};

use super::{StoredEvent, single_line};
use crate::audit::Severity;

const RESOURCE: [(&str, &str); 4] = [
    ("service.namespace", "site_id"),
    ("service.instance.id", "workstation_id"),
    ("host.name", "pc_name"),
    ("host.id", "machine_id"),
];

const ATTRIBUTES: [(&str, &str); 12] = [
    ("event.name", "event"),
    ("user.id", "user_id"),
    ("session.id", "session_id"),
    ("device.id", "device_id"),
    ("labtap.site_id", "site_id"),
    ("labtap.activity", "activity"),
    ("labtap.table", "table"),
    ("labtap.log_type", "log_type"),
    ("labtap.mechanism", "mechanism"),
    ("labtap.entity_type", "entity_type"),
    ("labtap.entity_id", "entity_id"),
    ("labtap.tx_id", "tx_id"),
];

/// The body of a `POST /v1/logs`. A record's body is the event's exact line.
pub fn request(events: &[StoredEvent], now: Timestamp) -> Vec<u8> {
    let group = |events: &[StoredEvent]| {
        let records: Vec<_> = events.iter().map(|event| record(event, now)).collect();
        json!({
            "resource": { "attributes": resource(&events[0]) },
            "scopeLogs": [{ "scope": { "name": "labtap" }, "logRecords": records }],
        })
    };
    let origin = |event: &'_ StoredEvent| {
        RESOURCE
            .map(|(_, field)| field)
            .into_iter()
            .chain(["app_id"])
            .map(|field| event.field(field).clone())
            .collect::<Vec<_>>()
    };
    let groups: Vec<_> = events.chunk_by(|a, b| origin(a) == origin(b)).map(group).collect();
    json!({ "resourceLogs": groups }).to_string().into()
}

/// How many records the collector rejected, from the body of a 2xx reply. `None` if the body is not
/// an OTLP reply.
pub fn rejected(body: &[u8]) -> Option<u64> {
    if body.trim_ascii().is_empty() {
        return Some(0);
    }
    let reply = serde_json::from_slice(body).ok().filter(Value::is_object)?;
    let count = ["/partialSuccess/rejectedLogRecords", "/partial_success/rejected_log_records"]
        .into_iter()
        .find_map(|path| reply.pointer(path));
    match count {
        None | Some(Value::Null) => Some(0),
        Some(Value::String(count)) => count.parse().ok(),
        Some(count) => count.as_u64(),
    }
}

fn resource(event: &StoredEvent) -> Vec<Value> {
    let app = event.text("app_id").unwrap_or("labtap");
    let (name, version) =
        app.split_once('/').map_or((app, None), |(name, version)| (name, Some(version)));
    let named = [("service.name", Some(name)), ("service.version", version)];
    let copied = RESOURCE.map(|(key, field)| (key, event.text(field)));
    named.into_iter().chain(copied).filter_map(|(key, text)| Some(attribute(key, text?))).collect()
}

fn record(event: &StoredEvent, now: Timestamp) -> Value {
    let number = match event.severity() {
        Severity::Debug => 5,
        Severity::Info => 9,
        Severity::Warning => 13,
        Severity::Error => 17,
        Severity::Critical => 21,
    };
    let identity = event.identity().map(|(key, value)| match key {
        "seq" => json!({ "key": "labtap.seq", "value": { "intValue": value } }),
        _ => attribute(&format!("labtap.{key}"), &value),
    });
    let copied =
        ATTRIBUTES.into_iter().filter_map(|(key, field)| Some(attribute(key, event.text(field)?)));
    let uid = attribute("log.record.uid", &event.id().to_string());
    json!({
        "timeUnixNano": event.time.as_nanosecond().to_string(),
        "observedTimeUnixNano": now.as_nanosecond().max(0).to_string(),
        "severityNumber": number,
        "severityText": event.severity().as_str(),
        "eventName": single_line(event.code(), 80),
        "body": { "stringValue": String::from_utf8_lossy(&event.line) },
        "attributes": identity.into_iter().chain([uid]).chain(copied).collect::<Vec<_>>(),
    })
}

fn attribute(key: &str, text: &str) -> Value {
    json!({ "key": key, "value": { "stringValue": text } })
}
