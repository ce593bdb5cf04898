//! Closed records. If a person reads or changes a record that is marked closed, that is an anomaly.

use labtap_protocols::audit::{Draft, EventCode};
use labtap_protocols::formats::StoredEvent;

use crate::database::search_terms::to_search_text;
use crate::database::time::now;
use crate::database::{Sql, params};
use crate::error::{Error, RequestError};
use crate::handle::Store;
use crate::handle::actor::Actor;

/// What can be closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum RecordKind {
    Patient,
    Sample,
    /// Any other entity, by its `entity_id`.
    Record,
}

impl RecordKind {
    fn as_str(self) -> &'static str {
        match self {
            Self::Patient => "patient",
            Self::Sample => "sample",
            Self::Record => "record",
        }
    }
}

/// Each kind of record, and the lists in an event's context that can name such a record.
const KINDS: [(RecordKind, &[&str]); 3] = [
    (RecordKind::Patient, &["patient_refs", "patients_asked"]),
    (RecordKind::Sample, &["sample_ids", "samples_asked"]),
    (RecordKind::Record, &["records_asked"]),
];

impl Store {
    /// Closes or reopens a `patient`, a `sample` or another `record`. A patient's id is stored only
    /// as a pseudonym.
    pub fn set_closed(
        &self,
        actor: &Actor,
        kind: &str,
        id: &str,
        is_closed: bool,
        reason: &str,
    ) -> Result<(), Error> {
        let Some((kind, _)) = KINDS.into_iter().find(|(known, _)| known.as_str() == kind) else {
            return Err(Error::parameter("kind", "expected patient, sample or record"));
        };
        self.write_audited(|sql| {
            let (mut forms, warnings) = self.pseudonyms(sql, id)?;
            match warnings.first() {
                _ if kind != RecordKind::Patient || id.starts_with("pt_") => {
                    forms.insert(0, to_search_text(id).into())
                }
                Some(warning) => return Err(Error::parameter("id", warning)),
                None => {}
            }
            let now = now();
            let (statement, code) = match is_closed {
                true => (
                    format!("INSERT INTO closed VALUES (?1, ?2, {now}) ON CONFLICT DO NOTHING"),
                    EventCode::AUDIT_RECORD_CLOSED,
                ),
                false => (
                    "DELETE FROM closed WHERE kind = ?1 AND value = ?2".into(),
                    EventCode::AUDIT_RECORD_REOPENED,
                ),
            };
            let changed = forms
                .iter()
                .map(|form| sql.execute(&statement, params![kind.as_str(), form]))
                .sum::<Result<usize, _>>()?;
            let Some(name) = forms.first().filter(|_| changed > 0) else {
                return Err(if is_closed {
                    RequestError::AlreadyClosed
                } else {
                    RequestError::AlreadyOpen
                }
                .into());
            };
            self.own_stream.record(
                sql,
                actor,
                ("closed_record", name),
                Draft::new(code).because(reason).with("kind", kind.as_str()),
            )
        })
    }
}

/// The first record that the event names and that was already closed when the event was received.
pub(super) fn first_closed_record(
    sql: &mut dyn Sql,
    event: &StoredEvent,
    received: i64,
) -> Result<Option<String>, Error> {
    for (kind, lists) in KINDS {
        let own = event.text("entity_id").filter(|_| {
            kind == RecordKind::Record && event.text("entity_type") != Some("closed_record")
        });
        for id in lists.iter().flat_map(|list| event.list(list)).chain(own).take(100) {
            if sql.exists(
                "SELECT 1 FROM closed WHERE kind = ?1 AND value = ?2 AND since <= ?3",
                params![kind.as_str(), &*to_search_text(id), received],
            )? {
                return Ok(Some(format!("{} {id}", kind.as_str())));
            }
        }
    }
    Ok(None)
}
