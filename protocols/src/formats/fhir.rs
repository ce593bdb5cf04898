//! A FHIR R4 `AuditEvent`.

use serde_json::{Value, json};

use super::dicom::{self, CodedValue};
use super::{StoredEvent, label, single_line, without_nulls};

pub fn audit_event(event: &StoredEvent) -> Value {
    let text = |text: &str| single_line(text, 1024);
    let field = |key| text(event.required(key));
    let codes = dicom::classify(event);
    let dcm = |(code, display): CodedValue| json!({ "system": "http://dicom.nema.org/resources/ontology/DCM", "code": code, "display": display });
    let own = json!({ "system": "urn:labtap:event", "code": text(event.code()), "display": text(&label(event.code())) });
    let named = |system: &str, value: &str| json!({ "identifier": { "system": format!("urn:labtap:{system}"), "value": text(value) } });
    let term = |system: &str, code: &str| json!({ "system": format!("http://terminology.hl7.org/CodeSystem/{system}"), "code": code });

    let copied =
        ["entity_type", "activity", "severity", "session_id", "tx_id", "device_id", "field"];
    let copied = copied.into_iter().filter_map(|key| Some((key, text(event.text(key)?))));
    let nested = ["previous_value", "new_value", "context", "payload"]
        .into_iter()
        .filter(|key| !event.field(key).is_null());
    let nested = nested.map(|key| (key, single_line(&event.field(key).to_string(), usize::MAX)));
    let details = event.identity().into_iter().chain(copied).chain(nested);
    let subject = json!({
        "what": named("entity", event.required("entity_id")),
        "type": term("audit-entity-type", "2"),
        "detail": details.map(|(key, value)| json!({ "type": key, "valueString": value })).collect::<Vec<_>>(),
    });
    let patients = event.list("patient_refs").map(|patient| {
        json!({ "what": named("patient-pseudonym", patient), "type": term("audit-entity-type", "1"), "role": term("object-role", "1") })
    });
    let samples = event.list("sample_ids").map(
        |sample| json!({ "what": named("sample", sample), "type": term("audit-entity-type", "4") }),
    );
    without_nulls(json!({
        "resourceType": "AuditEvent",
        "id": event.id(),
        "type": dcm(codes.event),
        "subtype": codes.subtype.map(dcm).into_iter().chain([own]).collect::<Vec<_>>(),
        "action": codes.action,
        "recorded": event.timestamp(),
        "outcome": codes.outcome,
        "outcomeDesc": event.explanation().map(text),
        "agent": [{
            "who": named("user", event.required("user_id")),
            "altId": event.text("app_id").map(text),
            "requestor": event.is_manual(),
            "network": event.text("ip_address").map(|address| json!({ "address": text(address), "type": "2" })),
        }],
        "source": {
            "site": field("site_id"),
            "observer": { "identifier": { "system": "urn:labtap:machine", "value": field("machine_id") }, "display": field("workstation_id") },
            "type": [term("security-source-type", "2")],
        },
        "entity": ([subject].into_iter().chain(patients).chain(samples).collect::<Vec<_>>()),
    }))
}
