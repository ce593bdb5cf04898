//! Builds an event stream without using labtap's own code.

use serde_json::{Value, json};

use super::sha256;

pub(crate) struct Chain {
    pub(crate) stream: String,
    /// The event lines, without line feeds.
    pub(crate) lines: Vec<String>,
}

impl Chain {
    pub(crate) fn new() -> Self {
        Self { stream: uuid(), lines: Vec::new() }
    }

    /// Adds a result event, and returns its line. `fields` replace the default fields.
    pub(crate) fn add(&mut self, fields: Value) -> String {
        let mut event = json!({
            "stream": self.stream, "seq": self.lines.len() + 1, "prev": self.lines.last().map_or("0".repeat(64), sha256),
            "id": uuid(), "time": format!("{:.3}", jiff::Timestamp::now()), "event": "INSTRUMENT_RESULT_RECEIVED",
            "activity": "IMPORT", "table": "logorder", "log_type": "service", "severity": "INFO", "mechanism": "AUTOMATIC",
            "user_id": "SYSTEM", "entity_type": "instrument", "entity_id": "chem-1", "site_id": "SITE-T", "workstation_id": "WS-1",
            "machine_id": "machine-1", "pc_name": "pc-1", "ip_address": "192.0.2.1", "device_id_type": "SERIAL_NUMBER",
            "device_id": "SN-1", "app_id": "test/1", "session_id": "session-1", "context": {},
        });
        event.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        self.lines.push(event.to_string());
        format!("{event}\n")
    }

    pub(crate) fn events(&self) -> Vec<Value> {
        super::parse_lines(&self.lines.join("\n"))
    }

    /// Events that are hard to fit in a database's columns or to show safely in HTML.
    pub(crate) fn awkward() -> [Value; 3] {
        let text =
            "=1+1<img src=x onerror=alert(1)>\"'; DROP TABLE x; --\0😀é\u{202e}\n".repeat(12);
        let keys = [
            "event",
            "user_id",
            "entity_type",
            "entity_id",
            "site_id",
            "workstation_id",
            "device_id",
            "app_id",
            "ip_address",
            "reason",
            "tx_id",
            "field",
        ];
        let mut long: Value = keys.into_iter().map(|key| (key, &*text)).collect();
        long["new_value"] = "é".repeat(40_000).into();
        long["context"] = json!({ "deep": (0..60).fold(json!(1), |inner, _| json!([inner])), "sample_ids": [text, 7], "patient_refs": ["pt_1", "pt_2"] });
        let wrong = json!({ "id": 7, "time": "0001-01-01T00:00:00Z", "event": null, "table": "other", "log_type": [], "severity": 3, "context": "text", "site_id": " " });
        [long, wrong, json!({ "log_type": "error", "reason": "x".repeat(300_000) })]
    }
}

fn uuid() -> String {
    format!("{:08x}-0000-4000-8000-{:012x}", fastrand::u32(..), fastrand::u64(..1 << 48))
}
