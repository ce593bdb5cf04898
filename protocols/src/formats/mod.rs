//! Converts an event to the formats of other audit systems. Each format carries the event's `id`,
//! `stream`, `seq` and hash. Any line that a store keeps can be converted.

mod atna;
pub mod audit_entry;
pub mod clqms;
mod dicom;
pub mod fhir;
pub mod lims;
pub mod log_types;
pub mod otlp;
mod row_builder;
mod stored_event;
pub mod syslog;
#[cfg(test)]
mod tests;

pub use row_builder::{ColumnCharset, MirrorRow};
use serde_json::Value;
pub use stored_event::StoredEvent;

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
