//! Reads the facts for an event from a raw message: only what the configured patterns match.

use std::borrow::Cow;

use crate::audit::{Direction, Draft, Payload};
use crate::instrument::message::{
    CutReason, Dialect, MessageFacts, MessageKind, Protocol, RawPatterns, is_code,
};
use crate::text::charset::Charset;
use crate::text::pattern::Pattern;

pub fn describe(
    message: &Payload,
    cut: Option<CutReason>,
    direction: Direction,
    dialect: &Dialect,
) -> Draft {
    let text = Charset::choose(message.bytes(), dialect.charset, || None).decode(message.bytes());
    let RawPatterns { sample_id, operator, error, patient_id, patient_name } =
        &dialect.raw.patterns;
    let mut facts = MessageFacts::default();
    let mut error_lines = 0;
    for line in text.split(['\r', '\n']) {
        facts.sample_ids.extend(pick(sample_id, line));
        facts.operator = facts.operator.take().or_else(|| pick(operator, line));
        if let Some(id) = pick(patient_id, line) {
            facts.add_patient_id(id);
        }
        if let Some(name) = pick(patient_name, line) {
            facts.masker.learn_name(&name);
        }
        if let Some(found) = error.as_ref().and_then(|pattern| pattern.0.captures(line)) {
            error_lines += 1;
            facts.kind = MessageKind::EquipmentError;
            facts.error_codes.extend(
                found
                    .get(1)
                    .map(|code| code.as_str().trim())
                    .filter(|code| is_code(code))
                    .map(Cow::from),
            );
        }
    }
    let mut draft = facts.into_draft(Protocol::Raw, direction, message.clone(), dialect);
    draft.context.set("error_lines", (error_lines > 0).then_some(error_lines));
    draft.fingerprint = Some(message.sha256());
    match cut {
        Some(cut) => cut.apply(draft),
        None => draft,
    }
}

fn pick<'a>(pattern: &Option<Pattern>, line: &'a str) -> Option<Cow<'a, str>> {
    pattern.as_ref()?.pick(line).map(Cow::from)
}
