//! Reads the facts for an event from an ASTM message.

use std::borrow::Cow;

use super::message::{Message, is_header, is_record};
use crate::audit::{Direction, Draft, EventCode, Payload};
use crate::instrument::message::record::{FieldRepeat, Record};
use crate::instrument::message::{
    CutReason, Dialect, MessageFacts, MessageKind, Protocol, unparsed_event,
};

/// The event for one message's records. `cut` says why they have no L record, if they have none.
pub fn describe(
    records: &Payload,
    cut: Option<CutReason>,
    direction: Direction,
    dialect: &Dialect,
) -> Draft {
    let bytes = records.bytes();
    let cut = match is_header(bytes) {
        true => cut,
        false if bytes.split(|byte| *byte == b'\r').any(|record| is_record(record, b'|')) => {
            Some(CutReason::NoHeader)
        }
        false => {
            return unparsed_event(
                EventCode::INSTRUMENT_MESSAGE_INVALID,
                Protocol::Astm,
                direction,
                records.clone(),
            )
            .with("cause", "not_astm")
            .because("the frames hold text that is not ASTM records");
        }
    };
    let message = Message::decode(bytes, dialect.charset);
    let mut draft =
        facts(&message, dialect).into_draft(Protocol::Astm, direction, records.clone(), dialect);
    draft.fingerprint = Some(records.sha256());
    match cut {
        Some(cut) => cut.apply(draft),
        None => draft,
    }
}

fn facts<'a>(message: &'a Message<'_>, dialect: &Dialect) -> MessageFacts<'a> {
    let mut facts = MessageFacts::default();
    let mut is_qc = false;
    let mut is_query = false;
    let mut is_order = false;
    let mut subject = None;
    for record in message.records() {
        match record.name {
            "H" => {
                facts.control_id = record.first(3);
                facts.sent_at = record.raw(14);
                is_qc |= record.has_code(12, &["Q"]);
            }
            "P" => read_patient(&record, dialect, &mut facts),
            "O" => {
                is_order = true;
                is_qc |= record
                    .repeats(12)
                    .any(|action| action.component(1).is_some_and(|code| code == "Q"));
                facts.sample_ids.extend(record.component(3, 1).or_else(|| record.component(4, 1)));
            }
            "R" => {
                facts.test_count += 1;
                facts.test_codes.extend(record.repeats(3).next().and_then(test_code));
                if facts.operator.is_none() {
                    facts.operator = record.first(11);
                }
            }
            "Q" => {
                is_query = true;
                read_query(&record, dialect, &mut facts);
            }
            "C" => read_flags(&record, subject.as_ref(), &mut facts),
            _ => {}
        }
        if matches!(record.name, "P" | "O" | "R") {
            subject = Some(record);
        }
    }
    if facts.test_count == 0 {
        let orders = message.records().filter(|record| record.name == "O");
        facts.test_codes.extend(orders.flat_map(|order| order.repeats(5)).filter_map(test_code));
    }
    facts.read_configured(message.records(), dialect);
    // ASTM has no field for a message's type, so the type follows from the kinds of record.
    let (kind, name) = match facts.test_count {
        1.. if is_qc => (MessageKind::QualityControl, "RESULT"),
        1.. => (MessageKind::Result, "RESULT"),
        0 if is_query => (MessageKind::Query, "QUERY"),
        0 if is_order => (MessageKind::Other, "ORDER"),
        0 => (MessageKind::Other, "OTHER"),
    };
    MessageFacts { kind, message_type: Some(name.into()), ..facts }
}

fn read_patient<'a>(patient: &Record<'a>, dialect: &Dialect, facts: &mut MessageFacts<'a>) {
    for field in (3..=5).filter(|field| !dialect.holds_sample_id(patient, *field)) {
        patient
            .repeats(field)
            .filter_map(|id| id.first_from(1))
            .for_each(|id| facts.add_patient_id(id));
    }
    facts.learn_names(patient, 6);
    facts.learn_names(patient, 7);
    facts.learn_birth_date(patient, 8);
}

fn read_query<'a>(query: &Record<'a>, dialect: &Dialect, facts: &mut MessageFacts<'a>) {
    for range in query.repeats(3) {
        let is_patient = |id: &Cow<'_, str>| id != "ALL" && !dialect.holds_sample_id(query, 3);
        if let Some(id) = range.component(1).filter(is_patient) {
            facts.add_patient_id(id);
        }
        facts.sample_ids.extend(range.first_from(2).filter(|id| id != "ALL"));
    }
}

/// The manufacturer's test code, which starts at the fourth component. If there is none, the
/// universal code in an earlier component.
fn test_code(test: FieldRepeat<'_>) -> Option<Cow<'_, str>> {
    test.code(4)
}

/// Reads flags from a comment on `subject`. Only the instrument's own comments are read, because
/// any other comment can name a patient.
fn read_flags<'a>(
    comment: &Record<'a>,
    subject: Option<&Record<'a>>,
    facts: &mut MessageFacts<'a>,
) {
    let result = subject.filter(|subject| subject.name == "R").map(|result| (result, 4));
    let is_flag = comment.has_code(5, &["I"]);
    let is_generic = comment.has_code(5, &["G"]);
    // On a patient or an order, a generic comment is what the operator typed there.
    if !(comment.has_code(3, &["I"]) || comment.raw(3).is_empty() && is_flag)
        || is_generic && result.is_none()
    {
        return;
    }
    for parts in comment.repeats(4) {
        // The later components hold more codes, or the first code's meaning in words.
        let mut parts = parts.leading(if is_generic { 1 } else { 8 }).enumerate();
        while let Some((_, text)) =
            parts.find(|(index, text)| *index == 0 || !text.contains(char::is_lowercase))
        {
            // Erba analyzers put these words before the code.
            facts.add_flags(text.strip_prefix("Instrument Flag ").unwrap_or(&text), result);
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::instrument::testing::{context, dialect};

    fn event(text: &str, dialect: &Dialect) -> Draft {
        describe(&Payload::new(text.into()), None, Direction::Inbound, dialect)
    }

    #[test]
    fn result_holds_the_allowed_facts_in_the_senders_own_delimiters() {
        let draft = event(
            "H!@#$!C1\rP!1!MRN5512!!!Okafor#Ada\rC!1!L!Ada fainted\rO!1! S1 #rack\rR!1!###NA!141.5!!!!!!!tech1\r\
             C!1!I!E12#clot@W$S$3@two words\rC!2!I!6.25\rO!2!!S2\rR!1!2823-3!6.25\rC!1!L!URGENT\rL!1\r",
            &dialect(),
        );
        let expected = json!({
            "protocol": "ASTM", "direction": "INBOUND", "message_type": "RESULT", "control_id": "C1",
            "sample_ids": ["S1", "S2"], "test_codes": ["NA", "2823-3"], "test_count": 2, "operator": "tech1",
            "patient_refs": [dialect().key.pseudonym("MRN5512")], "flags": ["E12", "W#3"],
        });
        assert_eq!(context(&draft), expected);
    }

    #[test]
    fn query_names_its_samples_and_masks_its_patient() {
        let dialect = Dialect { sample_id: vec!["O.4.3".parse().unwrap()], ..dialect() };
        let draft = event("H|\\^&\rQ|1|MRN5512^^S1\\^S2\rL|1\r", &dialect);
        assert_eq!(draft.code, EventCode::INSTRUMENT_QUERY_RECEIVED);
        assert_eq!(context(&draft)["sample_ids"], json!(["S1", "S2"]));
        assert_eq!(context(&draft)["patient_refs"], json!([dialect.key.pseudonym("MRN5512")]));
    }

    #[test]
    fn flags_are_the_instruments_codes_and_never_a_name_or_a_value() {
        let text = "h|\\^&\rp|1\rC|1|I|Kowalski^Jan|G\rr|1|^^^HIV|POSITIVE\rC|1|I|POSITIVE|G\rC|2|I|Error^5007^Probe failed|N\r\
                    C|3|I|CEX;>RR;<3|I\rl|1\r";
        assert_eq!(
            context(&event(text, &dialect()))["flags"],
            json!(["Error", "5007", "CEX", ">RR"])
        );
    }

    #[test]
    fn sample_ids_can_be_masked() {
        let dialect = Dialect { mask_sample_ids: true, ..dialect() };
        let draft = event("H|\\^&\rO|1|Ada Okafor|||||||||Q\rR|1|^^^K|4\rL|1\r", &dialect);
        assert_eq!(draft.code, EventCode::QC_RECORDED);
        assert_eq!(context(&draft)["sample_ids"], json!([dialect.key.pseudonym("Ada Okafor")]));
    }
}
