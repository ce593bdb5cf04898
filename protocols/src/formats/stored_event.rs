//! An event line from an outbox or a store, parsed so that its fields can be read.

use jiff::Timestamp;
use serde_json::{Value, json};
use uuid::Uuid;

use super::non_blank;
use crate::audit::{
    Activity, ChainLink, Hash, Head, LogType, MAX_LINE_BYTES, Severity, Table, format_time,
};

/// The years 1970 to 2554, which the time types of all targets can hold.
const VALID_SECONDS: std::ops::Range<i64> = 0..18_446_744_073;

/// An event line with its place in a chain. Its other fields may be missing or invalid.
#[derive(Clone, Debug)]
pub struct StoredEvent {
    pub line: Vec<u8>,
    pub head: Head,
    /// The event's own time. If that is missing or out of range, the time when it was received.
    pub time: Timestamp,
    pub(super) fields: Value,
    /// Whether `time` is the time of receipt, because the event's time or all its fields were
    /// unusable.
    pub(super) is_time_replaced: bool,
}

impl StoredEvent {
    pub fn new(line: Vec<u8>, head: Head, received: Timestamp) -> Self {
        let parse = || serde_json::from_slice::<Value>(&line).ok();
        let fields = (line.len() <= MAX_LINE_BYTES).then(parse).flatten().unwrap_or_default();
        let time = fields["time"].as_str().and_then(|time| time.parse::<Timestamp>().ok());
        let time = time.filter(|time| VALID_SECONDS.contains(&time.as_second()));
        Self {
            line,
            head,
            time: time.unwrap_or(received),
            is_time_replaced: time.is_none(),
            fields,
        }
    }

    /// Parses the events in a batch's body.
    pub fn all(body: &[u8], received: Timestamp) -> Vec<Self> {
        let read = |line: &[u8]| {
            let ChainLink { stream, seq, .. } = ChainLink::parse(line).ok()?;
            Some(Self::new(line.into(), Head { stream, seq, hash: Hash::of(line) }, received))
        };
        body.split(|byte| *byte == b'\n').filter_map(read).collect()
    }

    /// None, if the line is too long, too deep or not UTF-8.
    pub fn fields(&self) -> Option<&serde_json::Map<String, Value>> {
        self.fields.as_object()
    }

    pub fn field(&self, key: &str) -> &Value {
        &self.fields[key]
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        non_blank(&self.fields[key])
    }

    pub fn context(&self, key: &str) -> &Value {
        &self.fields["context"][key]
    }

    /// The texts of a list in its context.
    pub fn list(&self, key: &str) -> impl Iterator<Item = &str> {
        self.context(key).as_array().into_iter().flatten().filter_map(non_blank)
    }

    /// A field that every event should have, or `UNKNOWN`.
    pub(super) fn required(&self, key: &str) -> &str {
        self.text(key).unwrap_or("UNKNOWN")
    }

    /// Its own id if that is a UUID, and otherwise one made from its hash.
    pub(super) fn id(&self) -> Uuid {
        self.text("id").and_then(|id| id.parse().ok()).unwrap_or_else(|| self.id_from_hash())
    }

    pub(super) fn id_from_hash(&self) -> Uuid {
        Uuid::new_v5(&self.head.stream.0, &self.head.hash.0)
    }

    pub(super) fn code(&self) -> &str {
        self.required("event")
    }

    pub(super) fn table(&self) -> Table {
        self.required("table").parse().unwrap_or(Table::System)
    }

    pub(super) fn log_type(&self) -> LogType {
        self.required("log_type").parse().unwrap_or(LogType::Error)
    }

    pub(super) fn activity(&self) -> Activity {
        self.required("activity").parse().unwrap_or(Activity::Import)
    }

    pub(super) fn severity(&self) -> Severity {
        self.required("severity").parse().unwrap_or(Severity::Warning)
    }

    pub(super) fn is_manual(&self) -> bool {
        self.text("mechanism") == Some("MANUAL")
    }

    pub(super) fn is_failure(&self) -> bool {
        self.log_type() == LogType::Error
            || ["_FAILED", "_LOCKOUT_TRIGGERED"].iter().any(|end| self.code().ends_with(end))
    }

    /// What went wrong, or why it was done.
    pub(super) fn explanation(&self) -> Option<&str> {
        non_blank(self.context("error_message")).or(self.text("reason"))
    }

    pub(super) fn timestamp(&self) -> String {
        format_time(self.time)
    }

    /// The fields with which a receiver can detect a repeat or a gap.
    pub(super) fn identity(&self) -> [(&'static str, String); 4] {
        let Head { stream, seq, hash } = self.head;
        let id = self.id().to_string();
        [
            ("id", id),
            ("stream", stream.to_string()),
            ("seq", seq.to_string()),
            ("hash", hash.to_string()),
        ]
    }

    pub(super) fn identity_json(&self) -> Value {
        let Head { stream, seq, hash } = self.head;
        json!({ "id": self.id(), "stream": stream, "seq": seq, "hash": hash })
    }

    /// The changed fields' values before and after, each as an object.
    pub fn changes(&self) -> [Value; 2] {
        let diff = self.context("diff").as_array().into_iter().flatten();
        let changes: Vec<_> = [&self.fields].into_iter().chain(diff).collect();
        ["previous_value", "new_value"].map(|side| {
            let value = |change: &&Value| {
                Some((non_blank(&change["field"])?.to_owned(), change[side].clone()))
            };
            let values: serde_json::Map<_, _> = changes.iter().filter_map(value).collect();
            if values.is_empty() { Value::Null } else { values.into() }
        })
    }
}
