//! An event in the forms that other audit systems take. Each form carries the event's `id`,
//! `stream`, `seq` and hash, and any line that a store keeps has one.

mod atna;
pub mod audit_entry;
pub mod clqms;
mod dicom;
pub mod fhir;
pub mod lims;
pub mod log_types;
pub mod otlp;
mod row_builder;
pub mod syslog;
#[cfg(test)]
mod tests;

use jiff::Timestamp;
pub use row_builder::{ColumnCharset, MirrorRow};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::audit::{
    Activity, ChainLink, Hash, Head, LogType, MAX_LINE_BYTES, Severity, Table, format_time,
};

/// The years 1970 to 2554, which every target's kind of time can hold.
const VALID_SECONDS: std::ops::Range<i64> = 0..18_446_744_073;

/// An event that has its place in a chain. Its content may be anything.
#[derive(Clone, Debug)]
pub struct StoredEvent {
    pub line: Vec<u8>,
    pub head: Head,
    /// Its own time, or where that is of no use, when it was received.
    pub time: Timestamp,
    fields: Value,
    /// Whether its time or all its fields had to be given up.
    is_time_replaced: bool,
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

    /// The events of a batch's body.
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

    /// A field that every event should have.
    fn required(&self, key: &str) -> &str {
        self.text(key).unwrap_or("UNKNOWN")
    }

    /// Its own id if that is a UUID, and otherwise one made from its hash.
    fn id(&self) -> Uuid {
        self.text("id").and_then(|id| id.parse().ok()).unwrap_or_else(|| self.id_from_hash())
    }

    fn id_from_hash(&self) -> Uuid {
        Uuid::new_v5(&self.head.stream.0, &self.head.hash.0)
    }

    fn code(&self) -> &str {
        self.required("event")
    }

    fn table(&self) -> Table {
        self.required("table").parse().unwrap_or(Table::System)
    }

    fn log_type(&self) -> LogType {
        self.required("log_type").parse().unwrap_or(LogType::Error)
    }

    fn activity(&self) -> Activity {
        self.required("activity").parse().unwrap_or(Activity::Import)
    }

    fn severity(&self) -> Severity {
        self.required("severity").parse().unwrap_or(Severity::Warning)
    }

    fn is_manual(&self) -> bool {
        self.text("mechanism") == Some("MANUAL")
    }

    fn is_failure(&self) -> bool {
        self.log_type() == LogType::Error
            || ["_FAILED", "_LOCKOUT_TRIGGERED"].iter().any(|end| self.code().ends_with(end))
    }

    /// What went wrong, or why it was done.
    fn explanation(&self) -> Option<&str> {
        non_blank(self.context("error_message")).or(self.text("reason"))
    }

    fn timestamp(&self) -> String {
        format_time(self.time)
    }

    /// What lets a receiver spot a repeat or a gap.
    fn identity(&self) -> [(&'static str, String); 4] {
        let Head { stream, seq, hash } = self.head;
        let id = self.id().to_string();
        [
            ("id", id),
            ("stream", stream.to_string()),
            ("seq", seq.to_string()),
            ("hash", hash.to_string()),
        ]
    }

    fn identity_json(&self) -> Value {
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

/// `AUTH_LOGIN_FAILED` as `Auth login failed`.
pub fn label(code: &str) -> String {
    let words = code.split('_').enumerate().map(|(place, word)| match (place, word) {
        (_, "QC") => word.into(),
        (0, _) => word.chars().take(1).chain(word.to_lowercase().chars().skip(1)).collect(),
        _ => word.to_lowercase(),
    });
    words.collect::<Vec<String>>().join(" ")
}

fn non_blank(value: &Value) -> Option<&str> {
    value.as_str().filter(|text| !text.trim().is_empty())
}

/// Text on one line, with no character that XML or FHIR refuses.
fn single_line(text: &str, max_chars: usize) -> String {
    let is_forbidden =
        |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}' | '\u{feff}');
    let text =
        text.split_whitespace().collect::<Vec<_>>().join(" ").replace(is_forbidden, "\u{fffd}");
    crate::audit::shorten(&text, max_chars).into_owned()
}

fn without_nulls(value: Value) -> Value {
    match value {
        Value::Object(object) => {
            let kept = object.into_iter().filter(|(_, value)| !value.is_null());
            kept.map(|(key, value)| (key, without_nulls(value))).collect()
        }
        Value::Array(items) => items.into_iter().map(without_nulls).collect(),
        other => other,
    }
}
