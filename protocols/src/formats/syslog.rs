//! RFC 5424 messages, each with its length in bytes before it.

use serde::Deserialize;

use super::atna::{self, DetailLevel};
use super::{StoredEvent, single_line};
use crate::audit::Severity;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SyslogFormat {
    /// IHE ATNA: a DICOM audit message.
    Atna,
    /// The event's own line.
    Json,
}

/// An event's messages, of at most `max_bytes` each. ATNA needs one message for each patient.
pub fn frames(event: &StoredEvent, format: SyslogFormat, max_bytes: usize) -> Vec<u8> {
    let frame = |message: Vec<u8>| [format!("{} ", message.len()).into_bytes(), message].concat();
    if format == SyslogFormat::Json {
        return frame(json(event, max_bytes));
    }
    let header = header(event, 85, "IHE+RFC-3881", "-");
    let message = |patient| {
        let message = |level| header.clone() + &atna::message(event, patient, level);
        let mut fuller = [DetailLevel::Full, DetailLevel::WithoutLine].into_iter().map(message);
        frame(
            fuller
                .find(|message| message.len() <= max_bytes)
                .unwrap_or_else(|| message(DetailLevel::Minimal))
                .into(),
        )
    };
    let mut patients = event.list("patient_refs").take(500);
    [patients.next()].into_iter().chain(patients.map(Some)).flat_map(message).collect()
}

fn json(event: &StoredEvent, max_bytes: usize) -> Vec<u8> {
    let severity = match event.severity() {
        Severity::Debug => 7,
        Severity::Info => 6,
        Severity::Warning => 4,
        Severity::Error => 3,
        Severity::Critical => 2,
    };
    let identity = event.identity().map(|(key, value)| format!(" {key}=\"{value}\"")).concat();
    // Facility 13 is "log audit". 32473 is the example enterprise number, used because we have none
    // of our own.
    let header =
        header(event, 13 * 8 + severity, event.code(), &format!("[labtap@32473{identity}]"));
    if header.len() + event.line.len() <= max_bytes && !event.fields.is_null() {
        return [header.as_bytes(), &event.line].concat();
    }
    let mut short = event.identity_json();
    for key in [
        "time",
        "event",
        "severity",
        "user_id",
        "entity_type",
        "entity_id",
        "site_id",
        "machine_id",
        "device_id",
    ] {
        short[key] = single_line(event.required(key), 64).into();
    }
    short["truncated"] = true.into();
    (header + &short.to_string()).into()
}

fn header(event: &StoredEvent, priority: u8, kind: &str, data: &str) -> String {
    let word = |text: &str, max_chars: usize| -> String {
        text.chars().take(max_chars).map(|c| if c.is_ascii_graphic() { c } else { '_' }).collect()
    };
    let host = word(event.text("pc_name").unwrap_or("-"), 64);
    let kind = word(kind, 32);
    format!("<{priority}>1 {} {host} labtap - {kind} {data} ", event.timestamp())
}
