//! Finds what is odd about an event's content. An odd event is stored all the same, and flagged.

use std::borrow::Cow;

use jiff::Timestamp;
use labtap_protocols::audit::{Activity, EVENT_VERSION, LogType, MAX_LINE_BYTES, Severity, Table};
use serde::Deserialize;

/// The fields that every event has.
#[derive(Deserialize)]
struct Required<'a> {
    v: Option<u64>,
    #[serde(borrow)]
    id: Cow<'a, str>,
    #[serde(borrow)]
    event: Cow<'a, str>,
    #[serde(rename = "time")]
    _time: Timestamp,
    #[serde(rename = "activity")]
    _activity: Activity,
    #[serde(rename = "table")]
    _table: Table,
    #[serde(rename = "log_type")]
    _log_type: LogType,
    #[serde(rename = "severity")]
    _severity: Severity,
}

pub(crate) fn flag(line: &[u8]) -> Option<&'static str> {
    if line.len() > MAX_LINE_BYTES {
        return Some("too long");
    }
    let Ok(text) = str::from_utf8(line) else { return Some("not UTF-8") };
    match serde_json::from_str::<Required<'_>>(text) {
        Ok(event) if event.v > Some(EVENT_VERSION) => Some("newer format"),
        Ok(event) if !event.id.is_empty() && !event.event.is_empty() => None,
        _ => Some("a required field is missing or wrong"),
    }
}
