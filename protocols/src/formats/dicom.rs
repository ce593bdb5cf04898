//! An event in DICOM's audit vocabulary, which ATNA and FHIR share.

use super::StoredEvent;
use crate::audit::{Activity, LogType, Severity, Table};

/// A code and its meaning.
pub(super) type CodedValue = (&'static str, &'static str);

pub(super) struct DicomCodes {
    pub(super) event: CodedValue,
    pub(super) subtype: Option<CodedValue>,
    pub(super) action: &'static str,
    pub(super) outcome: &'static str,
}

pub(super) const IMPORT: CodedValue = ("110107", "Import");
pub(super) const EXPORT: CodedValue = ("110106", "Export");
const APPLICATION: CodedValue = ("110100", "Application Activity");
const AUTHENTICATION: CodedValue = ("110114", "User Authentication");

pub(super) fn classify(event: &StoredEvent) -> DicomCodes {
    let changing = match event.activity() {
        Activity::Create | Activity::Import => "C",
        Activity::Read | Activity::Export => "R",
        Activity::Delete => "D",
        _ => "U",
    };
    let (kind, subtype, action) = match (event.code(), event.activity(), event.table()) {
        ("AGENT_STARTED" | "HOST_PROGRAM_STARTED", ..) => {
            (APPLICATION, Some(("110120", "Application Start")), "E")
        }
        ("AGENT_STOPPED" | "HOST_PROGRAM_STOPPED", ..) => {
            (APPLICATION, Some(("110121", "Application Stop")), "E")
        }
        ("AUDIT_LOG_ACCESSED" | "AUDIT_PAYLOAD_ACCESSED", ..) => {
            (("110101", "Audit Log Used"), None, "R")
        }
        (_, Activity::Login, _) => (AUTHENTICATION, Some(("110122", "Login")), "E"),
        (_, Activity::Logout, _) => (AUTHENTICATION, Some(("110123", "Logout")), "E"),
        ("QC_RECORDED", ..) | (_, Activity::Import, Table::Order) => (IMPORT, None, "C"),
        (_, Activity::Import, _) if event.log_type() != LogType::Error => (IMPORT, None, "C"),
        (_, Activity::Export, _) => (EXPORT, None, "R"),
        (.., Table::Patient) => (("110110", "Patient Record"), None, changing),
        (.., Table::Order) => (("110109", "Order Record"), None, changing),
        _ if event.log_type() == LogType::Security => (("110113", "Security Alert"), None, "E"),
        _ => (APPLICATION, None, "E"),
    };
    let outcome = match event.severity() {
        _ if !event.is_failure() => "0",
        Severity::Critical => "12",
        Severity::Error => "8",
        _ => "4",
    };
    DicomCodes { event: kind, subtype, action, outcome }
}
