//! Reads the facts for an event from an HL7 message.

use std::borrow::Cow;

use super::message::{Hl7Batch, MAX_BATCH_MESSAGES, Message};
use crate::audit::{Direction, Draft, EventCode, Hash, Payload};
use crate::instrument::message::record::{FieldPath, Record};
use crate::instrument::message::{
    CutReason, Dialect, MessageFacts, MessageKind, Protocol, first_filled, is_code, unparsed_event,
};

/// The events of a batch are in memory together, so their contexts share this much.
const MAX_BATCH_CONTEXT_BYTES: usize = 8 << 20;

const SAMPLE_ID: &[FieldPath] = &[
    FieldPath::new("SPM", 2),
    FieldPath::new("SAC", 3),
    FieldPath::new("OBR", 3),
    FieldPath::new("OBR", 2),
    FieldPath::new("ORC", 3),
    FieldPath::new("ORC", 2),
    FieldPath::new("QPD", 3),
];

/// One event for each message in a frame's content, or one that says why there is none.
/// Every event carries the whole content, a batch's envelope included.
pub fn describe(content: &Payload, direction: Direction, dialect: &Dialect) -> Vec<Draft> {
    let batch = Hl7Batch::split(content.bytes());
    let invalid = |cause, reason: &str| {
        let draft = unparsed_event(
            EventCode::INSTRUMENT_MESSAGE_INVALID,
            Protocol::Hl7,
            direction,
            content.clone(),
        );
        vec![draft.with("cause", cause).because(reason)]
    };
    let count = batch.messages.len();
    if count > MAX_BATCH_MESSAGES {
        return invalid(
            "too_large",
            &format!("the batch holds more than {MAX_BATCH_MESSAGES} messages"),
        );
    } else if count == 0 && batch.has_envelope {
        let draft =
            MessageFacts::default().into_draft(Protocol::Hl7, direction, content.clone(), dialect);
        return vec![draft.with("batch_size", 0)];
    } else if count == 0 {
        return invalid("not_hl7", "the frame holds no MSH segment");
    }
    let events = batch.messages.iter().enumerate().map(|(index, bytes)| {
        let mut draft = describe_message(bytes, content, direction, dialect);
        if count == 1 {
            draft.fingerprint = Some(content.sha256());
            return draft;
        }
        draft.fingerprint = Some(Hash::of(bytes));
        draft.context.cut_to(MAX_BATCH_CONTEXT_BYTES / count);
        draft.in_batch(index, count)
    });
    events.collect()
}

/// The one event for a frame that did not end.
pub(crate) fn describe_cut(
    content: &Payload,
    cut: CutReason,
    direction: Direction,
    dialect: &Dialect,
) -> Draft {
    cut.apply(match Hl7Batch::split(content.bytes()).messages.first() {
        Some(bytes) => describe_message(bytes, content, direction, dialect),
        None => unparsed_event(
            EventCode::INSTRUMENT_MESSAGE_INCOMPLETE,
            Protocol::Hl7,
            direction,
            content.clone(),
        ),
    })
}

fn describe_message(
    bytes: &[u8],
    content: &Payload,
    direction: Direction,
    dialect: &Dialect,
) -> Draft {
    let message = Message::decode(bytes, dialect.charset);
    facts(&message, dialect).into_draft(Protocol::Hl7, direction, content.clone(), dialect)
}

fn facts<'a>(message: &'a Message<'_>, dialect: &Dialect) -> MessageFacts<'a> {
    let header = message.header();
    let (code, trigger) = message.kind();
    let mut facts = MessageFacts {
        control_id: header.first(10),
        sent_at: header.raw(7),
        ..MessageFacts::default()
    };
    let message_type =
        if trigger.is_empty() { code.to_string() } else { format!("{code}^{trigger}") };
    facts.message_type = is_code(&code).then_some(message_type.into());

    // Mindray marks quality control in MSH-11 or MSH-16, and IHE LAW in SPM-11.
    let mut is_qc = header.has_code(11, &["Q"]) || header.has_code(16, &["2"]);
    let mut is_error = code == "EAN";
    let is_ihe_law = header.raw(21).starts_with("LAB");
    let mut result = None;
    let mut first_path = SAMPLE_ID.len();
    for segment in message.segments() {
        first_path = SAMPLE_ID[..first_path]
            .iter()
            .position(|path| path.record == segment.name)
            .unwrap_or(first_path);
        match segment.name {
            "OBX" => read_observation(result.insert(segment), is_ihe_law, &mut facts),
            "SFT" if facts.software.is_none() => facts.software = segment.first(2),
            "SPM" => is_qc |= segment.has_code(11, &["Q"]),
            "NTE" if segment.has_code(4, &["I"]) => facts.add_flags(
                &segment.first(3).unwrap_or_default(),
                result.as_ref().map(|obx| (obx, 5)),
            ),
            "EQU" | "NDS" => is_error |= read_equipment(&segment, &mut facts),
            // These queries look for a patient, not for a sample.
            "QPD" if ["Q21", "Q22", "Q23", "Q24", "Q25", "ZV1"].contains(&&*trigger) => {
                for part in segment.repeats(3) {
                    part.leading(2).for_each(|id| facts.masker.learn_id(&id));
                }
            }
            "QPD" => {
                let patients = segment
                    .repeats(3)
                    .filter(|id| id.component(5).is_some_and(|kind| kind == "MR" || kind == "PI"));
                patients.filter_map(|id| id.component(1)).for_each(|id| facts.add_patient_id(id));
            }
            _ => read_patient(&segment, dialect, &mut facts),
        }
    }
    if facts.test_count == 0 {
        let orders = message.segments().filter(|segment| segment.name == "OBR");
        facts.test_codes.extend(orders.filter_map(|order| order.code(4)));
    }
    facts.sample_ids = first_filled(message.segments(), &SAMPLE_ID[first_path..]);
    facts.read_configured(message.segments(), dialect);
    facts.kind = match &*code {
        "ORU" | "OUL" if is_qc => MessageKind::QualityControl,
        "ORU" | "OUL" => MessageKind::Result,
        "QBP" | "QRY" => MessageKind::Query,
        "EAN" | "ESU" if is_error => MessageKind::EquipmentError,
        _ => MessageKind::Other,
    };
    facts
}

fn read_observation<'a>(obx: &Record<'a>, is_ihe_law: bool, facts: &mut MessageFacts<'a>) {
    facts.test_count += 1;
    facts.test_codes.extend(obx.code(3));
    // OBX-8 mostly holds an interpretation of the result, which is patient data. Only a vendor's
    // own flags are read. They use a local coding system, whose name starts with 99.
    if obx.raw(8).len() > 3 {
        let local = obx
            .repeats(8)
            .filter(|flag| flag.component(3).is_some_and(|system| system.starts_with("99")));
        local
            .filter_map(|flag| flag.component(1))
            .for_each(|flag| facts.add_flags(&flag, Some((obx, 5))));
    }
    if facts.operator.is_none() {
        facts.operator = obx.first(16);
    }
    if is_ihe_law && facts.serial_number.is_none() {
        // IHE LAW gives the model first and the serial number second.
        facts.serial_number = obx.repeats(18).nth(1).and_then(|serial| serial.component(1));
    }
}

/// Reads an equipment status or notification. Returns whether it reports a fault.
fn read_equipment<'a>(segment: &Record<'a>, facts: &mut MessageFacts<'a>) -> bool {
    let code = |field| segment.component(field, 1).filter(|code| is_code(code));
    let alert = if segment.name == "EQU" { 5 } else { 3 };
    let rank = |level: &Cow<'_, str>| ["N", "W", "S", "C"].iter().position(|known| known == level);
    facts.alert_level =
        [facts.alert_level.take(), code(alert)].into_iter().flatten().max_by_key(rank);
    match segment.name {
        "EQU" => facts.equipment_state = code(3),
        _ => facts.error_codes.extend(code(4)),
    }
    // Warning, serious or critical; or an emergency stop.
    segment.has_code(alert, &["W", "S", "C"]) || segment.has_code(3, &["ES"])
}

fn read_patient<'a>(segment: &Record<'a>, dialect: &Dialect, facts: &mut MessageFacts<'a>) {
    // The fields with the patient's ids, with other numbers that identify the patient, and with
    // names.
    let (ids, numbers, names): (&[usize], &[usize], &[usize]) = match segment.name {
        "PID" => (&[3, 2, 4], &[18, 19, 20, 21], &[5, 6, 9]),
        "MRG" => (&[1], &[3], &[7]),
        "PV1" => (&[], &[19], &[]),
        "NK1" => (&[], &[], &[2]),
        "GT1" => (&[], &[], &[3]),
        "IN1" => (&[], &[], &[16]),
        _ => return,
    };
    for &field in
        ids.iter().chain(numbers).filter(|field| !dialect.holds_sample_id(segment, **field))
    {
        for id in segment.repeats(field).filter_map(|id| id.leading(2).next()) {
            match ids.contains(&field) {
                true => facts.add_patient_id(id),
                false => facts.masker.learn_id(&id),
            }
        }
    }
    names.iter().for_each(|field| facts.learn_names(segment, *field));
    if segment.name == "PID" {
        facts.learn_birth_date(segment, 7);
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::instrument::testing::{context, dialect};

    fn event_with(text: &str, dialect: &Dialect) -> Draft {
        describe(&Payload::new(text.into()), Direction::Inbound, dialect).remove(0)
    }

    fn event(kind: &str, segments: &str) -> Draft {
        event_with(
            &format!("MSH|^~\\&|A||||1||{kind}|7|P|2.5.1|||||||||LAB-29^IHE\r{segments}"),
            &dialect(),
        )
    }

    #[test]
    fn result_holds_the_allowed_facts_and_nothing_else() {
        let draft = event(
            "OUL^R22^OUL_R22",
            "PID|1||MRN5512^^^H||Okafor^Ada||19840229\rSPM|1| S1 &LAB\rOBR|1|P1|F1|PANEL\r\
             OBX|1|NM|NA^Sodium||141.5||||||F|||||tech1||X9^ACME~SN77^ACME\r\
             OBX|2|NM|K||6.25|||H^^HL70078~E12^Clot^99ACM\rNTE|1|L|call the ward\rOBX|3|NM|K||6.5",
        );
        assert_eq!(draft.code, EventCode::INSTRUMENT_RESULT_RECEIVED);
        assert_eq!(draft.device_report.serial.as_deref(), Some("SN77"));
        let expected = json!({
            "protocol": "HL7", "direction": "INBOUND", "message_type": "OUL^R22", "control_id": "7",
            "sample_ids": ["S1"], "test_codes": ["NA", "K"], "test_count": 3, "operator": "tech1",
            "patient_refs": [dialect().key.pseudonym("MRN5512")], "flags": ["E12"],
        });
        assert_eq!(context(&draft), expected);
    }

    #[test]
    fn patient_data_is_masked_in_whichever_field_repeats_it() {
        let text = "MSH|^~\\&|A||||1||ORU^R01|MRN5512-1|P|2.5\rOBR|1||MRN5512\rOBR|2||Okafor A\r\
                    OBX|1|NM|19840229||1|||||||||||OKAFOR\rPID|1||MRN5512||Okafor^Ada||19840229";
        let context = context(&event_with(text, &dialect()));
        assert_eq!(context["sample_ids"][0], context["patient_refs"][0]);
        let text = context.to_string().to_lowercase();
        assert!(
            !["mrn5512", "okafor", "19840229"].iter().any(|secret| text.contains(secret)),
            "{text}"
        );
    }

    #[test]
    fn configured_sample_field_is_not_taken_for_a_patient_id() {
        let dialect = Dialect { sample_id: vec!["PID-3".parse().unwrap()], ..dialect() };
        let draft =
            event_with("MSH|^~\\&|A||||1||ORU^R01|1|P|2.5\rPID|1||TUBE9\rOBR|1||1", &dialect);
        assert_eq!(context(&draft)["sample_ids"], json!(["TUBE9"]));
        assert_eq!(context(&draft)["patient_refs"], json!([]));
    }

    #[test]
    fn equipment_faults_are_errors_and_give_codes() {
        let notice = event("EAN^U09", "EQU|1|2026\rNDS|4|2026|S^Serious|LAMP2^Lamp is dim");
        assert_eq!(notice.code, EventCode::INSTRUMENT_ERROR_REPORTED);
        assert_eq!(context(&notice)["error_codes"], json!(["LAMP2"]));
        assert_eq!(
            event("ESU^U01", "EQU|1|2026|OP|L|N").code,
            EventCode::INSTRUMENT_MESSAGE_RECEIVED
        );
        assert_eq!(
            event("ESU^U01", "EQU|1|2026|OP|L|C").code,
            EventCode::INSTRUMENT_ERROR_REPORTED
        );
        assert_eq!(event("ESU^U01", "EQU|1|2026|ES").code, EventCode::INSTRUMENT_ERROR_REPORTED);
    }

    #[test]
    fn each_mark_of_quality_control_is_known() {
        for tail in ["Q|2.3.1", "P|2.3.1||||2", "P|2.5.1\rSPM|1|C1|||||||||Q^Control"] {
            let draft = event_with(&format!("MSH|^~\\&|A||||1||ORU^R01|1|{tail}"), &dialect());
            assert_eq!(draft.code, EventCode::QC_RECORDED, "{tail}");
        }
    }

    #[test]
    fn query_for_a_patient_does_not_pass_as_a_sample() {
        let draft = event("QBP^Q23", "QPD|PIX|tag|MRN5512^^^H");
        assert!(!context(&draft).to_string().contains("MRN5512"));
        assert!(
            !context(&event("QBP^Q11", "QPD|WOS|tag|MRN5512^^^H^MR"))
                .to_string()
                .contains("MRN5512")
        );
    }

    #[test]
    fn result_values_and_free_text_pass_neither_as_flags_nor_as_test_codes() {
        let draft = event(
            "ORU^R01",
            "OBX|1|ST|^Has the virus||REACTIVE|||Reactive^^99ACM\rNTE|1|L|REACTIVE|I",
        );
        assert_eq!(
            (&context(&draft)["test_codes"], context(&draft).get("flags")),
            (&json!([]), None)
        );
    }

    #[test]
    fn each_order_gives_the_sample_id_that_it_has() {
        assert_eq!(
            context(&event("ORU^R01", "OBR|1|P1|S1\rOBR|2|S2"))["sample_ids"],
            json!(["S1", "S2"])
        );
    }
}
