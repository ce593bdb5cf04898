//! What the store derives from an event's line: its search columns, its search terms, and a flag if
//! the line is malformed.
//!
//! A search term is a value of which one event can have several, such as a sample id. Terms are
//! stored in the `marks` table.
//!
//! A malformed event is still stored, with its flag. `verify` derives all this again and compares,
//! so these rules are part of the stored format.

use std::borrow::Cow;

use jiff::Timestamp;
use labtap_protocols::audit::{
    Activity, EVENT_VERSION, Hash, LogType, MAX_LINE_BYTES, Severity, Table,
};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::Value;

/// The derived columns, in the order of [`SearchData::values`].
pub(crate) const DERIVED_COLUMNS: &str = "payload, flag, time, severity, id, event, activity, log_table, log_type, \
    mechanism, user_id, entity_type, entity_id, site_id, machine_id, device_id, tx_id";

/// Longer text is cut, because a PostgreSQL index entry must fit in a third of a page.
const MAX_TEXT_BYTES: usize = 512;

/// The years 1970 to 9998.
const VALID_TIMES: std::ops::Range<i64> = 0..253_370_764_800_000;

/// The numbers are stored in `marks.kind`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum TermKind {
    Sample = 1,
    Patient = 2,
    Field = 3,
    /// A patient whose events someone searched for or read.
    PatientAsked = 4,
}

/// All that is derived from one event's line.
#[derive(Default)]
pub(crate) struct SearchData<'a> {
    pub(crate) payload: Option<Hash>,
    pub(crate) flag: Option<&'static str>,
    time: Option<i64>,
    severity: Option<Severity>,
    texts: [Option<Cow<'a, str>>; 13],
    /// Has no duplicates.
    pub(crate) terms: Vec<(TermKind, Cow<'a, str>)>,
}

/// Declares a struct of unparsed JSON fields, so that a field of the wrong type does not stop the
/// others from being read.
macro_rules! raw {
    ($name:ident { $($field:ident)+ }) => {
        #[derive(Default, Deserialize)]
        struct $name<'a> { $(#[serde(borrow)] $field: Option<&'a RawValue>),+ }
    };
}

raw!(RawFields {
    v time severity id event activity table log_type mechanism user_id entity_type entity_id
    site_id machine_id device_id tx_id field context payload
});
raw!(RawLists { sample_ids patient_refs patients_asked diff });
raw!(RawNested { field sha256 });

impl<'a> SearchData<'a> {
    pub(crate) fn of(line: &'a [u8]) -> Self {
        let json = match str::from_utf8(line) {
            _ if line.len() > MAX_LINE_BYTES => {
                return Self { flag: Some("too long"), ..Self::default() };
            }
            Err(_) => return Self { flag: Some("not UTF-8"), ..Self::default() },
            Ok(json) => json,
        };
        let all: RawFields<'_> = serde_json::from_str(json).unwrap_or_default();
        let texts = [
            all.id,
            all.event,
            all.activity,
            all.table,
            all.log_type,
            all.mechanism,
            all.user_id,
            all.entity_type,
            all.entity_id,
            all.site_id,
            all.machine_id,
            all.device_id,
            all.tx_id,
        ]
        .map(text);
        let time = read::<Timestamp>(all.time)
            .map(Timestamp::as_millisecond)
            .filter(|time| VALID_TIMES.contains(time));
        let severity = read(all.severity);
        let is_whole = [
            texts[0].is_some() && texts[1].is_some() && time.is_some() && severity.is_some(),
            read::<Activity>(all.activity).is_some(),
            read::<Table>(all.table).is_some(),
            read::<LogType>(all.log_type).is_some(),
        ];
        let flag = match read(all.v) {
            Some(version) if EVENT_VERSION < version => Some("newer format"),
            _ => is_whole.contains(&false).then_some("a required field is missing or wrong"),
        };

        let lists: RawLists<'_> = read(all.context).unwrap_or_default();
        let items = |list| read::<Vec<&RawValue>>(list).into_iter().flatten().map(Some);
        let listed = [
            (TermKind::Sample, lists.sample_ids),
            (TermKind::Patient, lists.patient_refs),
            (TermKind::PatientAsked, lists.patients_asked),
        ];
        let listed =
            listed.into_iter().flat_map(|(kind, list)| items(list).map(move |item| (kind, item)));
        let changed =
            items(lists.diff).map(|change| read::<RawNested<'_>>(change)?.field).chain([all.field]);
        let named = listed.chain(changed.map(|field| (TermKind::Field, field)));
        let mut terms: Vec<_> =
            named.filter_map(|(kind, value)| Some((kind, text(value)?))).collect();
        terms.sort_unstable();
        terms.dedup();
        let payload = read::<RawNested<'_>>(all.payload).and_then(|payload| read(payload.sha256));
        Self { payload, flag, time, severity, texts, terms }
    }

    /// The time that searches use: the event's own, or `received` if it has no usable time.
    pub(crate) fn time(&self, received: i64) -> i64 {
        self.time.unwrap_or(received)
    }

    pub(crate) fn values(&self, received: i64) -> impl Iterator<Item = Value<'_>> {
        let severity = self.severity.map(|severity| severity as i64);
        let first = [
            self.payload.as_ref().into(),
            self.flag.into(),
            self.time(received).into(),
            severity.into(),
        ];
        first.into_iter().chain(self.texts.iter().map(|text| text.as_deref().into()))
    }
}

/// Converts text to the form that a search column stores: cut to length, and with no NUL.
pub(crate) fn to_search_text(text: &str) -> Cow<'_, str> {
    let text = &text[..text.floor_char_boundary(MAX_TEXT_BYTES)];
    if text.contains('\0') { text.replace('\0', "?").into() } else { text.into() }
}

fn read<'a, T: Deserialize<'a>>(raw: Option<&'a RawValue>) -> Option<T> {
    serde_json::from_str(raw?.get()).ok()
}

fn text(raw: Option<&RawValue>) -> Option<Cow<'_, str>> {
    let json = raw?.get();
    let text = match json.strip_prefix('"')?.strip_suffix('"')? {
        plain if !plain.contains('\\') => to_search_text(plain),
        _ => to_search_text(&read::<String>(raw)?).into_owned().into(),
    };
    Some(text).filter(|text| !text.is_empty())
}
