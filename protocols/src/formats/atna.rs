//! The DICOM `AuditMessage` that IHE ATNA carries.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::dicom::{self, CodedValue, EXPORT, IMPORT};
use super::{StoredEvent, label, single_line};

/// How much of an event goes into a message. Lower levels are tried until the message fits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum DetailLevel {
    Minimal,
    WithoutLine,
    Full,
}

pub(super) fn message(event: &StoredEvent, patient: Option<&str>, level: DetailLevel) -> String {
    let text = |text: &str| {
        escaped(&single_line(text, if level == DetailLevel::Minimal { 24 } else { 512 }))
    };
    let field = |key| text(event.required(key));
    let codes = dicom::classify(event);
    let subtype = codes.subtype.map(|subtype| dcm("EventTypeCode", subtype)).unwrap_or_default();
    let own_type =
        coded("EventTypeCode", &text(event.code()), "labtap", &text(&label(event.code())));
    let outcome = event
        .explanation()
        .map(|why| format!("<EventOutcomeDescription>{}</EventOutcomeDescription>", text(why)));
    let address = event.text("ip_address").map(|address| {
        format!(r#" NetworkAccessPointID="{}" NetworkAccessPointTypeCode="2""#, text(address))
    });
    let source = ("110153", "Source Role ID");
    let destination = ("110152", "Destination Role ID");
    let roles = match codes.event {
        IMPORT => Some((destination, source)),
        EXPORT => Some((source, destination)),
        _ => None,
    };
    let device = roles.map(|(_, role)| {
        let id = field("device_id");
        let role = dcm("RoleIDCode", role);
        format!(
            r#"<ActiveParticipant UserID="{id}" UserIsRequestor="false">{role}</ActiveParticipant>"#
        )
    });

    let mut details: String =
        event.identity().iter().map(|(key, value)| detail(key, value.as_bytes())).collect();
    details += &match level {
        DetailLevel::Full => detail("event", &event.line),
        _ => detail("truncated", b"true"),
    };
    let entity_type = coded(
        "ParticipantObjectIDTypeCode",
        &field("entity_type"),
        "labtap",
        &field("entity_type"),
    );
    let mut objects = object(&field("entity_id"), r#""2""#, &(entity_type + &details));
    if let Some(patient) = patient {
        let kind = coded("ParticipantObjectIDTypeCode", "2", "RFC-3881", "Patient Number");
        objects += &object(
            &escaped(&single_line(patient, 40)),
            r#""1" ParticipantObjectTypeCodeRole="1""#,
            &kind,
        );
    }
    for sample in event.list("sample_ids").filter(|_| level > DetailLevel::Minimal) {
        objects += &object(
            &text(sample),
            r#""4""#,
            &coded("ParticipantObjectIDTypeCode", "sample", "labtap", "Sample"),
        );
    }
    [
        format!(
            r#"<?xml version="1.0" encoding="UTF-8"?><AuditMessage><EventIdentification EventActionCode="{}" EventDateTime="{}" EventOutcomeIndicator="{}">"#,
            codes.action,
            event.timestamp(),
            codes.outcome
        ),
        dcm("EventID", codes.event) + &subtype + &own_type + &outcome.unwrap_or_default(),
        format!(
            r#"</EventIdentification><ActiveParticipant UserID="{}" AlternativeUserID="{}" UserIsRequestor="{}"{}>{}</ActiveParticipant>"#,
            field("user_id"),
            field("app_id"),
            event.is_manual(),
            address.unwrap_or_default(),
            roles.map(|(role, _)| dcm("RoleIDCode", role)).unwrap_or_default()
        ),
        device.unwrap_or_default(),
        format!(
            r#"<AuditSourceIdentification AuditEnterpriseSiteID="{}" AuditSourceID="{}"><AuditSourceTypeCode csd-code="2"/></AuditSourceIdentification>"#,
            field("site_id"),
            field("workstation_id")
        ),
        objects + "</AuditMessage>",
    ]
    .concat()
}

fn object(id: &str, kind: &str, inner: &str) -> String {
    format!(
        r#"<ParticipantObjectIdentification ParticipantObjectID="{id}" ParticipantObjectTypeCode={kind}>{inner}</ParticipantObjectIdentification>"#
    )
}

fn detail(key: &str, value: &[u8]) -> String {
    format!(r#"<ParticipantObjectDetail type="{key}" value="{}"/>"#, STANDARD.encode(value))
}

fn dcm(element: &str, (code, meaning): CodedValue) -> String {
    coded(element, code, "DCM", meaning)
}

fn coded(element: &str, code: &str, system: &str, meaning: &str) -> String {
    format!(r#"<{element} csd-code="{code}" codeSystemName="{system}" originalText="{meaning}"/>"#)
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
