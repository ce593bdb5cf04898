//! Builds a mirror's row. It cuts values to fit their columns, and records which columns were
//! changed.

use serde_json::{Map, Value};

use super::StoredEvent;
use crate::audit::Context;

/// MariaDB rejects JSON that is nested 32 levels deep.
const MAX_DEPTH: usize = 24;
const MAX_KEYS: usize = 256;

/// The characters that a target's columns can hold. NUL is never allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ColumnCharset {
    Ascii,
    /// MySQL's three-byte `utf8`.
    BasicPlane,
    Unicode,
}

/// A row for a target's table, with each value as text.
#[derive(Clone, Debug, PartialEq)]
pub struct MirrorRow {
    pub table: &'static str,
    pub cells: Vec<(&'static str, Option<String>)>,
}

/// Builds one [`MirrorRow`], a column at a time.
pub(super) struct RowBuilder<'a> {
    event: &'a StoredEvent,
    charset: ColumnCharset,
    cells: Vec<(&'static str, Option<String>)>,
    cut: Vec<&'static str>,
}

impl<'a> RowBuilder<'a> {
    pub(super) fn new(event: &'a StoredEvent, charset: ColumnCharset) -> Self {
        let cut = if event.is_time_replaced { vec!["time"] } else { Vec::new() };
        Self { event, charset, cells: Vec::new(), cut }
    }

    /// A column of at most `max` characters.
    pub(super) fn text<'t>(
        &mut self,
        column: &'static str,
        max: usize,
        text: impl Into<Option<&'t str>>,
    ) {
        let text = text.into();
        let end =
            |text: &str| text.char_indices().nth(max).map(|_| text.char_indices().nth(max - 3));
        let fitted = text.map(|text| match end(text).flatten() {
            Some((end, _)) => self.replace_unsupported(&text[..end]) + "...",
            None => self.replace_unsupported(text),
        });
        self.mark_if_cut(column, fitted.as_deref() != text);
        self.cells.push((column, fitted));
    }

    /// A `TEXT` column, whose limit is in bytes.
    pub(super) fn long_text(&mut self, column: &'static str, text: Option<&str>) {
        let text = text.map(|text| (text, self.replace_unsupported(text)));
        let over = text.as_ref().filter(|(_, clean)| clean.len() > 65_535);
        let max = over.map(|(_, clean)| clean[..clean.floor_char_boundary(65_535)].chars().count());
        self.text(column, max.unwrap_or(65_535), text.map(|(text, _)| text));
    }

    pub(super) fn json(&mut self, column: &'static str, value: &Value) {
        let fitted = self.value(column, value);
        self.cells.push((column, (!fitted.is_null()).then(|| fitted.to_string())));
    }

    pub(super) fn time(&mut self, column: &'static str, format: &str) {
        self.cells.push((column, Some(self.event.time.strftime(format).to_string())));
    }

    pub(super) fn value(&mut self, column: &'static str, value: &Value) -> Value {
        let fitted = self.fit_value(value, MAX_DEPTH);
        self.mark_if_cut(column, fitted != *value);
        fitted
    }

    /// The event's context, in at most `max_bytes`.
    pub(super) fn context(&mut self, column: &'static str, max_bytes: usize) -> Map<String, Value> {
        let Value::Object(whole) = self.value(column, self.event.field("context")) else {
            self.mark_if_cut(column, !self.event.field("context").is_null());
            return Map::new();
        };
        if serde_json::to_vec(&whole).is_ok_and(|json| json.len() <= max_bytes) {
            return whole;
        }
        let mut context = Context::default();
        let mut json = Vec::new();
        whole.into_iter().take(MAX_KEYS).for_each(|(key, value)| context.set(key, value));
        context.write_within(max_bytes, &mut json);
        self.mark_if_cut(column, true);
        serde_json::from_slice(&json).unwrap_or_default()
    }

    /// Adds the last column, which is JSON. Its `labtap` key identifies the event and lists the
    /// columns that were cut.
    pub(super) fn finish(
        mut self,
        table: &'static str,
        column: &'static str,
        mut json: Map<String, Value>,
    ) -> MirrorRow {
        let mut ours = self.event.identity_json();
        if !self.cut.is_empty() {
            ours["truncated"] = self.cut.into();
        }
        json.insert("labtap".into(), ours);
        self.cells.push((column, Some(Value::from(json).to_string())));
        MirrorRow { table, cells: self.cells }
    }

    fn mark_if_cut(&mut self, column: &'static str, is_cut: bool) {
        if is_cut && !self.cut.contains(&column) {
            self.cut.push(column);
        }
    }

    fn replace_unsupported(&self, text: &str) -> String {
        let highest = match self.charset {
            ColumnCharset::Ascii => '\x7f',
            ColumnCharset::BasicPlane => '\u{ffff}',
            ColumnCharset::Unicode => char::MAX,
        };
        text.replace(|c| c == '\0' || c > highest, "?")
    }

    fn fit_value(&self, value: &Value, depth: usize) -> Value {
        let inner = |value| self.fit_value(value, depth - 1);
        match value {
            Value::Array(_) | Value::Object(_) if depth == 0 => "...".into(),
            Value::Array(items) => items.iter().map(inner).collect(),
            Value::Object(object) => object
                .iter()
                .map(|(key, value)| (self.replace_unsupported(key), inner(value)))
                .collect(),
            Value::String(text) => self.replace_unsupported(text).into(),
            other => other.clone(),
        }
    }
}
