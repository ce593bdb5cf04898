//! Removes patient data and secrets from a program's event.
//!
//! They can be anywhere in such an event. So this decides by the names of keys and fields, and by
//! what the event is about.

use serde_json::{Map, Value};

use crate::audit::{Draft, PseudonymKey, REDACTED, Scope, Table, is_secret_key, mask_free_text};

/// If a key contains one of these, its value is patient data.
const PATIENT_KEYS: [&str; 14] = [
    "patient",
    "birth",
    "firstname",
    "lastname",
    "namefirst",
    "namelast",
    "fullname",
    "surname",
    "phone",
    "email",
    "street",
    "resultvalue",
    "nationalid",
    "diagnosis",
];

/// The most masked values that are also searched for in the event's other text.
const MAX_LEARNED: usize = 256;

/// Masks one event, and remembers the masked values so that it can mask their repeats.
struct EventMasker<'a> {
    key: &'a PseudonymKey,
    /// Whether the event's changed values are patient data, such as personal details or a result.
    is_about_patient: bool,
    learned: Vec<String>,
}

pub(super) fn mask(
    draft: &mut Draft,
    scope: &mut Scope,
    context: &mut Map<String, Value>,
    key: &PseudonymKey,
) {
    let is_patient = scope.entity_type.eq_ignore_ascii_case("patient")
        || draft.code.name().starts_with("PATIENT_");
    let is_about_patient = is_patient
        || draft.code.table == Table::Patient
        || draft.code.name().starts_with("RESULT_");
    let mut masker = EventMasker { key, is_about_patient, learned: Vec::new() };

    let named = context.get("patient_id").map(|id| id.as_str().map_or(id.to_string(), Into::into));
    let patients: Vec<_> = is_patient
        .then(|| scope.entity_id.clone())
        .into_iter()
        .chain(named)
        .map(|id| masker.pseudonym(&id))
        .collect();
    if is_patient {
        scope.entity_id.clone_from(&patients[0]);
    }
    if let Some(change) = &mut draft.change {
        [&mut change.previous, &mut change.new]
            .into_iter()
            .for_each(|value| masker.mask_changed_value(&change.field, value));
    }
    for (name, value) in context.iter_mut() {
        match value {
            Value::Array(diff) if name == "diff" => {
                diff.iter_mut().for_each(|entry| masker.mask_diff_entry(entry))
            }
            value => masker.mask_by_key(name, value),
        }
    }
    context.values_mut().for_each(|value| masker.mask_all_text(value));
    if let Some(change) = &mut draft.change {
        [&mut change.previous, &mut change.new]
            .into_iter()
            .for_each(|value| masker.mask_all_text(value));
    }
    draft.reason = draft.reason.as_deref().map(|reason| masker.mask_text(reason));
    [&mut scope.entity_id, &mut scope.session_id]
        .into_iter()
        .for_each(|text| *text = masker.mask_text(text));
    if !patients.is_empty() {
        context.insert("patient_refs".into(), patients.into());
    }
}

impl EventMasker<'_> {
    fn pseudonym(&mut self, text: &str) -> String {
        if text.len() >= 3 && self.learned.len() < MAX_LEARNED {
            self.learned.push(text.to_ascii_lowercase());
        }
        self.key.pseudonym(text)
    }

    fn mask_diff_entry(&mut self, entry: &mut Value) {
        let field = entry["field"].as_str().unwrap_or_default().to_owned();
        let values =
            entry.as_object_mut().into_iter().flatten().filter(|(name, _)| *name != "field");
        values.for_each(|(_, value)| self.mask_changed_value(&field, value));
    }

    /// Masks a field's old or new value. In an event about a patient, only a status stays readable.
    fn mask_changed_value(&mut self, field: &str, value: &mut Value) {
        let is_status =
            ["status", "_state"].iter().any(|word| field.to_lowercase().ends_with(word));
        if self.is_about_patient && !is_status && !is_secret_key(field) {
            self.pseudonymize(value)
        } else {
            self.mask_by_key(field, value)
        }
    }

    fn mask_by_key(&mut self, name: &str, value: &mut Value) {
        let normalized: String = name
            .chars()
            .filter(char::is_ascii_alphanumeric)
            .map(|c| c.to_ascii_lowercase())
            .collect();
        let is_patients = PATIENT_KEYS.iter().any(|part| normalized.contains(part))
            || ["dob", "mrn", "ssn"].contains(&&*normalized)
            || self.is_about_patient
                && ["name", "address", "value", "result"].contains(&&*normalized);
        match value {
            Value::Null => {}
            _ if is_secret_key(name) => *value = REDACTED.into(),
            _ if is_patients => self.pseudonymize(value),
            Value::Object(fields) => {
                fields.iter_mut().for_each(|(name, value)| self.mask_by_key(name, value))
            }
            Value::Array(items) => items.iter_mut().for_each(|item| self.mask_by_key("", item)),
            _ => {}
        }
    }

    fn pseudonymize(&mut self, value: &mut Value) {
        match value {
            Value::Null | Value::Bool(_) => {}
            Value::String(text) => *text = self.pseudonym(text),
            Value::Number(number) => *value = self.pseudonym(&number.to_string()).into(),
            Value::Array(items) => items.iter_mut().for_each(|item| self.pseudonymize(item)),
            Value::Object(fields) => {
                fields.iter_mut().for_each(|(name, value)| self.mask_member(name, value))
            }
        }
    }

    fn mask_member(&mut self, name: &str, value: &mut Value) {
        if is_secret_key(name) { *value = REDACTED.into() } else { self.pseudonymize(value) }
    }

    fn mask_all_text(&self, value: &mut Value) {
        match value {
            Value::String(text) => *text = self.mask_text(text),
            Value::Array(items) => items.iter_mut().for_each(|item| self.mask_all_text(item)),
            Value::Object(fields) => {
                fields.values_mut().for_each(|value| self.mask_all_text(value))
            }
            _ => {}
        }
    }

    /// Masks every whole word that repeats a masked value, then any secrets and labelled patient
    /// data.
    fn mask_text(&self, text: &str) -> String {
        let lower = text.to_ascii_lowercase();
        let mut cleaned = String::new();
        let mut at = 0;
        let is_word = |text: &str, index: Option<usize>| {
            index
                .and_then(|index| text.as_bytes().get(index))
                .is_some_and(u8::is_ascii_alphanumeric)
        };
        while let Some(next) = text[at..].chars().next() {
            let starts_word = !is_word(text, at.checked_sub(1));
            let repeats = self.learned.iter().filter(|known| {
                starts_word
                    && lower[at..].starts_with(*known)
                    && !is_word(text, Some(at + known.len()))
            });
            let length = repeats.map(String::len).max();
            cleaned +=
                &length.map_or(next.into(), |length| self.key.pseudonym(&text[at..at + length]));
            at += length.unwrap_or(next.len_utf8());
        }
        mask_free_text(&cleaned, [], self.key)
    }
}
