//! A message's records, and the reply to a query.

use std::borrow::Cow;

use jiff::Timestamp;

use crate::instrument::message::record::{Delimiters, NO_DELIMITER, Record};
use crate::text::charset::Charset;

const DEFAULT_DELIMITERS: Delimiters = Delimiters {
    field: '|',
    repeat: '\\',
    component: '^',
    subcomponent: NO_DELIMITER,
    escape: '&',
};

pub(super) fn is_header(record: &[u8]) -> bool {
    matches!(record, [b'H' | b'h', field, repeat, ..]
        if field.is_ascii_punctuation() && repeat.is_ascii_punctuation() && field != repeat)
}

/// Whether text starts like a record, in a message whose field delimiter is `field`.
pub(super) fn is_record(text: &[u8], field: u8) -> bool {
    matches!(text, [kind, next, ..] if b"HPORCQMSL".contains(&kind.to_ascii_uppercase()) && *next == field)
}

/// One decoded message.
pub(super) struct Message<'a> {
    text: Cow<'a, str>,
    delimiters: Delimiters,
}

impl<'a> Message<'a> {
    pub(super) fn decode(bytes: &'a [u8], configured: Option<Charset>) -> Self {
        Self {
            text: Charset::choose(bytes, configured, || None).decode(bytes),
            delimiters: delimiters(bytes),
        }
    }

    pub(super) fn records(&self) -> impl Iterator<Item = Record<'_>> + Clone {
        let lines = self.text.split(['\r', '\n']).filter(|line| !line.is_empty());
        lines.map(|line| {
            // A record's type may be in either case.
            let mut record = Record::new(line, self.delimiters, 2);
            let mut types = ["H", "P", "O", "R", "C", "Q", "M", "S", "L"].into_iter();
            record.name =
                types.find(|name| name.eq_ignore_ascii_case(record.name)).unwrap_or(record.name);
            record
        })
    }

    /// Whether it holds a query that is not a cancellation.
    pub(super) fn wants_answer(&self) -> bool {
        self.records().any(|record| record.name == "Q" && !record.has_code(13, &["A"]))
    }

    /// The "no information" answer to this query, written with the query's delimiters.
    pub(super) fn no_information(&self, now: Timestamp) -> Vec<u8> {
        let Delimiters { field, repeat, component, escape, .. } = self.delimiters;
        let declared = String::from_iter([repeat, component, escape]);
        let header = self.records().next();
        let version = header
            .map(|header| header.raw(13))
            .filter(|version| version.len() <= 20 && version.is_ascii());
        let time = now.strftime("%Y%m%d%H%M%S").to_string();
        let header = [
            "H",
            &declared,
            "",
            "",
            "labtap",
            "",
            "",
            "",
            "",
            "",
            "",
            "P",
            version.unwrap_or("1"),
            &time,
        ];
        format!("{}\rL{field}1{field}I\r", header.join(&field.to_string())).into_bytes()
    }
}

fn delimiters(bytes: &[u8]) -> Delimiters {
    if !is_header(bytes) {
        return DEFAULT_DELIMITERS;
    }
    let field = bytes[1];
    let declared =
        bytes[2..].iter().take_while(|byte| **byte != field && byte.is_ascii_punctuation());
    let mut declared: Vec<char> = declared.take(6).map(|byte| char::from(*byte)).collect();
    // Some senders double the backslash, and some lose it.
    declared.dedup();
    match declared[..] {
        [repeat, component, escape, ..] => {
            Delimiters { field: field.into(), repeat, component, escape, ..DEFAULT_DELIMITERS }
        }
        _ => Delimiters { field: field.into(), ..DEFAULT_DELIMITERS },
    }
}
