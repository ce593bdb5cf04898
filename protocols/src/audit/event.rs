//! The event. [`Event::seal`] turns a source's [`Draft`] into one line of JSON, exactly once.

use jiff::Timestamp;
use serde::Serialize;
use serde_json::Value;
use uuid::Uuid;

use super::context::write_json;
use super::{Device, DeviceIdType, Draft, Hash, Head, Scope, shorten};

/// The event format, written as `v` in every line.
pub const EVENT_VERSION: u64 = 1;

/// No line that [`Event::seal`] writes is longer.
pub const MAX_LINE_BYTES: usize = 256 << 10;

/// The size limit of a changed value in an event. It is that of a SQL `TEXT` column.
const MAX_VALUE_BYTES: usize = 65_535;

/// The machine and program that write a stream.
#[derive(Clone, Debug)]
pub struct Host {
    pub site_id: String,
    pub workstation_id: String,
    pub machine_id: String,
    pub pc_name: String,
    pub ip_address: Option<String>,
    pub app_id: String,
}

/// Everything that goes into a line.
#[derive(Clone, Copy, Debug)]
pub struct Event<'a> {
    pub id: Uuid,
    pub time: Timestamp,
    pub host: &'a Host,
    pub scope: &'a Scope,
    pub draft: &'a Draft,
}

impl Event<'_> {
    /// Writes the line that follows `head`, and moves `head` to it.
    ///
    /// Text is cut to the length of its canonical column, which keeps every line under
    /// [`MAX_LINE_BYTES`].
    pub fn seal(&self, head: &mut Head) -> Vec<u8> {
        let Self { id, time, host, scope, draft } = *self;
        let mut line = LineBuilder(head.open_line(1280));
        line.value("v", &EVENT_VERSION);
        line.value("id", &id);
        line.value("time", &format_time(time));
        line.value("event", draft.code.name());
        line.value("activity", &draft.code.activity);
        line.value("table", &draft.code.table);
        line.value("log_type", &draft.code.log_type);
        line.value("severity", &draft.code.severity);
        line.value("mechanism", if draft.user.is_some() { "MANUAL" } else { "AUTOMATIC" });
        line.text("user_id", draft.user.as_deref().unwrap_or("SYSTEM"), 64);
        line.text("entity_type", &scope.entity_type, 64);
        line.text("entity_id", &scope.entity_id, 64);
        line.text("site_id", &host.site_id, 32);
        line.text("workstation_id", &host.workstation_id, 128);
        line.text("machine_id", &host.machine_id, 128);
        line.text("pc_name", &host.pc_name, 128);
        line.optional("ip_address", scope.ip_address.as_ref().or(host.ip_address.as_ref()), 45);
        if let Some(port) = &scope.port {
            line.value("port", port);
        }
        let (id_type, device_id) = self.device();
        line.value("device_id_type", &id_type);
        line.text("device_id", device_id, 128);
        line.text("app_id", scope.app_id.as_ref().unwrap_or(&host.app_id), 64);
        line.text("session_id", &scope.session_id, 128);
        line.optional("tx_id", draft.tx_id.as_ref(), 128);
        if let Some(change) = &draft.change {
            line.text("field", &change.field, 128);
            line.changed_value("previous_value", &change.previous);
            line.changed_value("new_value", &change.new);
        }
        line.optional("reason", draft.reason.as_ref(), 512);
        line.key("context");
        draft.context.write(&mut line.0);
        if let Some(payload) = &draft.payload {
            line.value(
                "payload",
                &PayloadRef { sha256: payload.sha256(), bytes: payload.bytes().len() },
            );
        }
        line.0.push(b'}');
        head.advance(&line.0);
        line.0
    }

    /// The device's id. In order of preference: a configured serial number, a reported one, the
    /// link's id for the device, the host's id.
    fn device(&self) -> (&DeviceIdType, &str) {
        match (&self.scope.device, &self.draft.device_report.serial) {
            (Some(Device { id_type: DeviceIdType::SerialNumber, id }), _) | (_, Some(id)) => {
                (&DeviceIdType::SerialNumber, id)
            }
            (Some(device), None) => (&device.id_type, &device.id),
            (None, None) => (&DeviceIdType::MachineId, &self.host.machine_id),
        }
    }
}

/// UTC to the millisecond, as every time in an event is written.
pub fn format_time(time: Timestamp) -> String {
    format!("{time:.3}")
}

#[derive(Serialize)]
struct PayloadRef {
    sha256: Hash,
    bytes: usize,
}

/// Appends fields to an event's line.
struct LineBuilder(Vec<u8>);

impl LineBuilder {
    fn key(&mut self, key: &str) {
        self.0.extend_from_slice(b",\"");
        self.0.extend_from_slice(key.as_bytes());
        self.0.extend_from_slice(b"\":");
    }

    fn value(&mut self, key: &str, value: &(impl Serialize + ?Sized)) {
        self.key(key);
        write_json(&mut self.0, value);
    }

    fn text(&mut self, key: &str, text: &str, max: usize) {
        self.value(key, &shorten(text, max));
    }

    fn optional(&mut self, key: &str, text: Option<&String>, max: usize) {
        if let Some(text) = text {
            self.text(key, text, max);
        }
    }

    fn changed_value(&mut self, key: &str, value: &Value) {
        let json = value.to_string();
        if json.len() > MAX_VALUE_BYTES {
            // A character takes at most six bytes as JSON.
            self.text(key, value.as_str().unwrap_or(&json), MAX_VALUE_BYTES / 6 - 1);
        } else if !value.is_null() {
            self.value(key, value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::audit::{Change, EventCode, StreamId};

    fn sealed(draft: &Draft, device: Option<Device>, text: &str) -> Vec<u8> {
        let host = Host {
            site_id: text.into(),
            workstation_id: text.into(),
            machine_id: "machine".into(),
            pc_name: text.into(),
            ip_address: None,
            app_id: text.into(),
        };
        let entity_type = text.into();
        let entity_id = text.into();
        let session_id = text.into();
        let scope = Scope { entity_type, entity_id, session_id, device, ..Scope::default() };
        let time = "2026-01-02T03:04:05Z".parse().unwrap();
        let event = Event { id: Uuid::nil(), time, host: &host, scope: &scope, draft };
        event.seal(&mut Head::empty(StreamId(Uuid::nil())))
    }

    #[test]
    fn time_always_has_milliseconds_and_absent_values_are_left_out() {
        let line = sealed(&Draft::new(EventCode::AGENT_STARTED), None, "x");
        let event: Value = serde_json::from_slice(&line).unwrap();
        assert_eq!(event["time"], "2026-01-02T03:04:05.000Z");
        assert_eq!(
            (&event["mechanism"], &event["user_id"]),
            (&"AUTOMATIC".into(), &"SYSTEM".into())
        );
        assert!(event.as_object().unwrap().values().all(|value| !value.is_null()));
    }

    #[test]
    fn no_input_makes_a_line_too_long_or_two_lines() {
        let huge = "\n\u{1}".repeat(300_000);
        let mut draft =
            Draft::new(EventCode::AGENT_STARTED).because(&huge).by(&huge).with("k", &*huge);
        let previous = huge.clone().into();
        let new = vec![huge.clone()].into();
        draft.change = Some(Change { field: huge.clone(), previous, new });
        let line = sealed(&draft, None, &huge);
        assert!(line.len() <= MAX_LINE_BYTES && !line.contains(&b'\n'));
    }

    #[test]
    fn configured_serial_beats_reported_serial_beats_address() {
        let device_id = |id_type, device_report: Option<&str>| {
            let mut draft = Draft::new(EventCode::QC_RECORDED);
            draft.device_report.serial = device_report.map(Into::into);
            let line = sealed(&draft, Some(Device { id_type, id: "link".into() }), "x");
            serde_json::from_slice::<Value>(&line).unwrap()["device_id"].take()
        };
        assert_eq!(device_id(DeviceIdType::SerialNumber, Some("said")), "link");
        assert_eq!(device_id(DeviceIdType::Address, Some("said")), "said");
        assert_eq!(device_id(DeviceIdType::Address, None), "link");
    }
}
