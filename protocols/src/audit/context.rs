//! An event's `context`: a JSON object that is cut to fit its limit, with a list of the keys that
//! were cut.

use std::borrow::Cow;

use serde::{Serialize, Serializer};
use serde_json::Value;

/// Within 16 KB, whether a KB is 1,000 or 1,024 bytes.
const MAX_BYTES: usize = 16_000;

/// The key that lists the keys whose values were cut.
const TRUNCATED: &str = "truncated";

/// The keys and values of an event's `context`, in the order in which they were set.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Context(Vec<(Cow<'static, str>, Value)>);

impl Context {
    /// Sets a key. A value of null or `None` removes the key.
    pub fn set(&mut self, key: impl Into<Cow<'static, str>>, value: impl Into<Value>) {
        let key = key.into();
        let value = value.into();
        self.0.retain(|(known, _)| *known != key);
        if !value.is_null() {
            self.0.push((key, value));
        }
    }

    /// Adds the keys of `other` after its own.
    pub fn merged(mut self, other: Self) -> Self {
        other.0.into_iter().for_each(|(key, value)| self.set(key, value));
        self
    }

    pub fn get(&self, key: &str) -> Option<&Value> {
        self.0.iter().find(|(known, _)| known == key).map(|(_, value)| value)
    }

    /// Whether it can be written with nothing cut.
    pub fn fits(&self) -> bool {
        serde_json::to_vec(self).is_ok_and(|json| json.len() <= MAX_BYTES)
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        self.write_within(MAX_BYTES, out);
    }

    /// Appends the object to `out`, cutting its largest values until it fits.
    pub(crate) fn write_within(&self, max_bytes: usize, out: &mut Vec<u8>) {
        let start = out.len();
        let mut fitted = Cow::Borrowed(self);
        let mut cut = Vec::new();
        loop {
            write_json(out, &*fitted);
            let excess = (out.len() - start).saturating_sub(max_bytes);
            if excess == 0 {
                return;
            }
            out.truncate(start);
            let context = fitted.to_mut();
            context.set(TRUNCATED, Value::Null);
            let key = context.cut_largest(excess);
            if cut.len() < 16 && !cut.contains(&key) {
                cut.push(key);
            }
            context.set(TRUNCATED, cut.clone());
        }
    }

    /// Shortens or removes the largest value, and returns its key.
    fn cut_largest(&mut self, excess: usize) -> String {
        let sizes = self.0.iter().map(|(key, value)| key.len() + value.to_string().len());
        let Some((index, size)) = sizes.enumerate().max_by_key(|(_, size)| *size) else {
            return String::new();
        };
        // Cut at most half at a time, so that two long lists both keep some items.
        let keep = |length: usize| (length * size.saturating_sub(excess) / size).max(length / 2);
        let (key, value) = &mut self.0[index];
        let name = shorten(key, 64).into_owned();
        match value {
            Value::Array(items) if !items.is_empty() => items.truncate(keep(items.len())),
            Value::String(text) if text.chars().nth(8).is_some() => {
                *text = shorten(text, keep(text.chars().count())).into_owned();
            }
            _ => {
                self.0.remove(index);
            }
        }
        name
    }
}

impl Serialize for Context {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(key, value)| (key, value)))
    }
}

/// `text` in at most `max` characters. A cut ends in an ellipsis.
pub fn shorten(text: &str, max: usize) -> Cow<'_, str> {
    if text.len() <= max || text.chars().nth(max).is_none() {
        return text.into();
    }
    text.chars().take(max.saturating_sub(1)).chain(['…']).collect()
}

pub(super) fn write_json(out: &mut Vec<u8>, value: &(impl Serialize + ?Sized)) {
    serde_json::to_writer(out, value)
        .expect("these types always serialise, and a Vec takes every write");
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(context: &Context) -> Value {
        let mut out = Vec::new();
        context.write(&mut out);
        assert!(out.len() <= MAX_BYTES);
        serde_json::from_slice(&out).unwrap()
    }

    #[test]
    fn long_lists_share_the_room_and_are_marked() {
        let list = |prefix| (0..3000).map(|n| format!("{prefix}{n}")).collect::<Vec<_>>();
        let mut context = Context::default();
        context.set("sample_ids", list("SAMPLE-"));
        context.set("test_codes", list("T"));
        context.set("test_count", 3000);
        let value = written(&context);
        assert_eq!(value["truncated"], serde_json::json!(["sample_ids", "test_codes"]));
        assert_eq!(value["sample_ids"][300], "SAMPLE-300");
        assert_eq!(value["test_codes"][300], "T300");
        assert_eq!(value["test_count"], 3000);
    }

    #[test]
    fn text_that_grows_when_escaped_still_fits() {
        let mut context = Context::default();
        context.set("text", "\u{1}é".repeat(20_000));
        assert!(written(&context)["text"].as_str().unwrap().ends_with('…'));
    }

    #[test]
    fn absent_values_are_left_out() {
        let mut context = Context::default();
        context.set("operator", None::<String>);
        assert_eq!(written(&context), serde_json::json!({}));
    }
}
