//! The `AuditEntry` of a clinic's system audit trail, with its flags for protected health information.

use serde_json::{Value, json};

use super::{StoredEvent, label};
use crate::audit::{Activity, Table};

pub fn audit_entry(event: &StoredEvent) -> Value {
    let (event_type, category) = classify(event);
    let has = |key| event.list(key).next().is_some();
    let code = event.code();
    let is_message = !event.field("payload").is_null();
    let phi = [
        ("PATIENT_IDENTIFIER", has("patient_refs") || has("patients_asked")),
        ("DEMOGRAPHICS", event.table() == Table::Patient),
        ("SPECIMEN_IDENTIFIER", has("sample_ids") && !code.starts_with("QC_")),
        ("LAB_RESULTS", code.starts_with("RESULT_") || code == "INSTRUMENT_RESULT_RECEIVED"),
        (
            "ORIGINAL_MESSAGE",
            code == "AUDIT_PAYLOAD_ACCESSED" || is_message && code.starts_with("PRINT_"),
        ),
    ];
    let phi: Vec<_> =
        phi.into_iter().filter_map(|(kind, is_there)| is_there.then_some(kind)).collect();
    let [previous, new] = event.changes();
    let is_manual = event.is_manual();
    let is_failure = event.is_failure();
    json!({
        "id": event.head.hash.to_string()[..24],
        "clinicId": event.required("site_id"),
        "eventId": event.id(),
        "eventType": event_type,
        "eventCategory": category,
        "severity": event.severity(),
        "userId": event.text("user_id").filter(|_| is_manual),
        "userName": event.text("user_id").filter(|_| is_manual),
        "userRole": event.context("role").as_str(),
        "systemActor": (!is_manual).then(|| event.required("app_id")),
        "action": if event.activity() == Activity::Read { "VIEW" } else { event.activity().as_str() },
        "description": event.text("reason").map_or(label(code), |reason| format!("{}: {reason}", label(code))),
        "entityType": event.text("entity_type"),
        "entityId": event.text("entity_id"),
        "entityName": null,
        "involvesPHI": !phi.is_empty(),
        "phiTypes": phi,
        "ipAddress": event.text("ip_address"),
        "userAgent": event.context("user_agent").as_str().or(event.text("app_id")),
        "deviceType": event.text("device_id_type"),
        "sessionId": event.text("session_id"),
        "requestPath": event.context("route").as_str(),
        "appointmentId": null,
        "changedFields": new.as_object().into_iter().flat_map(|new| new.keys()).collect::<Vec<_>>(),
        "previousValue": previous,
        "newValue": new,
        "success": !is_failure,
        "errorMessage": is_failure.then(|| event.explanation().map_or(label(code), Into::into)),
        "timestamp": event.timestamp(),
        "labtap": event.identity_json(),
    })
}

fn classify(event: &StoredEvent) -> (&'static str, &'static str) {
    let code = event.code();
    let starts = |starts: &[&str]| starts.iter().any(|start| code.starts_with(start));
    match code {
        "AUTH_LOGIN_SUCCESS" => ("LOGIN", "AUTHENTICATION"),
        "AUTH_LOGOUT_SUCCESS" => ("LOGOUT", "AUTHENTICATION"),
        _ if starts(&["AUTH"]) => ("LOGIN_FAILED", "AUTHENTICATION"),
        "USER_PASSWORD_RESET" => ("PASSWORD_CHANGE", "AUTHENTICATION"),
        "USER_CREATED" => ("USER_CREATE", "ADMINISTRATIVE"),
        "USER_DISABLED" => ("USER_DEACTIVATE", "ADMINISTRATIVE"),
        "USER_ROLE_CHANGED" => ("ROLE_CHANGE", "ADMINISTRATIVE"),
        _ if starts(&["USER_", "TOKEN_"]) => ("PERMISSION_CHANGE", "ADMINISTRATIVE"),
        "PATIENT_CONSENT_UPDATED" => ("CONSENT_COLLECT", "CONSENT"),
        "PATIENT_REGISTERED" => ("PATIENT_CREATE", "PATIENT_RECORD"),
        "AUDIT_LOG_ACCESSED" | "AUDIT_PAYLOAD_ACCESSED" => ("AUDIT_ACCESS", "COMPLIANCE"),
        _ if starts(&["AUDIT_ARCHIVE", "AUDIT_PURGE", "AUDIT_OUTBOX", "LEGAL_HOLD"]) => {
            ("RETENTION_ACTION", "COMPLIANCE")
        }
        _ if starts(&["AUDIT_CHECKSUM_CREATED"]) => ("REPORT_GENERATE", "COMPLIANCE"),
        _ if starts(&["AUDIT_ANOMALY", "AUDIT_FORK", "AUDIT_WRITE", "AUDIT_CHECKSUM"]) => {
            ("INCIDENT_REPORT", "COMPLIANCE")
        }
        _ if starts(&["EXPORT_JOB"]) => ("DATA_EXPORT", "SYSTEM"),
        _ if starts(&["PRINT_JOB"]) => ("PATIENT_PRINT", "PATIENT_RECORD"),
        _ => match (event.table(), event.activity()) {
            (Table::Patient, Activity::Read) => ("PATIENT_VIEW", "PATIENT_RECORD"),
            (Table::Patient, Activity::Delete) => ("PATIENT_DELETE", "PATIENT_RECORD"),
            (Table::Patient, _) => ("PATIENT_UPDATE", "PATIENT_RECORD"),
            (Table::Order, _) if starts(&["INSTRUMENT_", "QC_", "FILE_"]) => {
                ("INTEGRATION_SYNC", "CLINICAL")
            }
            (Table::Order, Activity::Read) => ("TREATMENT_VIEW", "CLINICAL"),
            (Table::Order, _) => ("TREATMENT_UPDATE", "CLINICAL"),
            (Table::Master, _) => ("SETTINGS_CHANGE", "ADMINISTRATIVE"),
            (Table::System, _) if event.is_failure() => ("INCIDENT_REPORT", "SYSTEM"),
            (Table::System, _) => ("INTEGRATION_SYNC", "SYSTEM"),
        },
    }
}
