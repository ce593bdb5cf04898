//! An event's `context`: a JSON object that is cut to fit its limit, with a list of the keys that
//! were cut.

use std::borrow::Cow;
use std::ops::Range;

use serde::{Serialize, Serializer};
use serde_json::Value;

/// Within 16 KB, whether a KB is 1,000 or 1,024 bytes.
const MAX_BYTES: usize = 16_000;

/// The key that lists the keys whose values were cut.
const TRUNCATED: &str = "truncated";

/// The keys and values of an event's `context`, in the order in which they were set.
///
/// They are kept as JSON text, with `"key":value` on each line. So a draft that waits for the disk
/// takes little more memory than its line will.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Context(Vec<u8>);

impl Context {
    /// Sets a key. A value of null or `None` removes the key.
    pub fn set(&mut self, key: impl AsRef<str>, value: impl Into<Value>) {
        let start = self.0.len();
        write_json(&mut self.0, key.as_ref());
        self.0.push(b':');
        let (before, name) = self.0.split_at(start);
        let earlier = members(before).find(|member| before[member.clone()].starts_with(name));
        match value.into() {
            Value::Null => self.0.truncate(start),
            value => {
                write_json(&mut self.0, &value);
                self.0.push(b'\n');
            }
        }
        if let Some(earlier) = earlier {
            self.0.drain(earlier);
        }
    }

    /// Adds the keys of `other` after its own.
    pub fn merged(mut self, other: Self) -> Self {
        for (key, value) in members(&other.0).filter_map(|member| parse(&other.0[member])) {
            self.set(key, value);
        }
        self
    }

    pub fn get(&self, key: &str) -> Option<Value> {
        let member = members(&self.0).map(|member| &self.0[member]).find(|it| is_named(it, key));
        parse(member?).map(|(_, value)| value)
    }

    /// A context with only these keys. It keeps the mark of any that was cut.
    pub(crate) fn only(&self, keys: &[&str]) -> Self {
        let members = members(&self.0).map(|member| &self.0[member]);
        let wanted = members.filter(|member| keys.iter().any(|key| is_named(member, key)));
        let mut part = Self(wanted.collect::<Vec<_>>().concat());
        let cut: Vec<_> =
            self.cut_keys().into_iter().filter(|key| keys.contains(&&**key)).collect();
        part.set(TRUNCATED, (!cut.is_empty()).then_some(cut));
        part
    }

    /// Whether it can be written with nothing cut.
    pub fn fits(&self) -> bool {
        self.json_len() <= MAX_BYTES
    }

    /// The bytes of memory that it takes.
    pub fn memory(&self) -> usize {
        self.0.capacity()
    }

    /// Cuts its largest values until it can be written in `max_bytes`, or in an event's limit if
    /// that is less.
    pub(crate) fn cut_to(&mut self, max_bytes: usize) {
        self.cut_within(max_bytes.min(MAX_BYTES));
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        self.write_within(MAX_BYTES, out);
    }

    /// Appends the object to `out`, cutting its largest values until it fits.
    pub(crate) fn write_within(&self, max_bytes: usize, out: &mut Vec<u8>) {
        let mut fitted = Cow::Borrowed(self);
        if self.json_len() > max_bytes {
            fitted.to_mut().cut_within(max_bytes);
        }
        let text = fitted.0.strip_suffix(b"\n").unwrap_or_default();
        out.push(b'{');
        out.extend(text.iter().map(|byte| if *byte == b'\n' { b',' } else { *byte }));
        out.push(b'}');
    }

    fn json_len(&self) -> usize {
        self.0.len().max(1) + 1
    }

    fn cut_keys(&self) -> Vec<String> {
        self.get(TRUNCATED).and_then(|keys| serde_json::from_value(keys).ok()).unwrap_or_default()
    }

    fn cut_within(&mut self, max_bytes: usize) {
        while let Some(excess @ 1..) = self.json_len().checked_sub(max_bytes) {
            let mut cut = self.cut_keys();
            self.set(TRUNCATED, Value::Null);
            let Some(key) = self.cut_largest(excess) else { break };
            if cut.len() < 16 && !cut.contains(&key) {
                cut.push(key);
            }
            self.set(TRUNCATED, cut);
            self.0.shrink_to_fit();
        }
    }

    /// Shortens or removes the largest value, and returns its key.
    fn cut_largest(&mut self, excess: usize) -> Option<String> {
        let member = members(&self.0).max_by_key(Range::len)?;
        let size = member.len();
        // Cut at most half at a time, so that two long lists both keep some items.
        let keep = |length: usize| (length * size.saturating_sub(excess) / size).max(length / 2);
        let (key, value) = parse(&self.0[member.clone()]).unwrap_or_default();
        let shorter = match value {
            Value::Array(mut items) if !items.is_empty() => {
                items.truncate(keep(items.len()));
                items.into()
            }
            Value::String(text) if text.chars().nth(8).is_some() => {
                shorten(&text, keep(text.chars().count())).into()
            }
            _ => Value::Null,
        };
        let mut replacement = Self::default();
        replacement.set(&key, shorter);
        self.0.splice(member, replacement.0);
        Some(shorten(&key, 64).into_owned())
    }
}

impl Serialize for Context {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(members(&self.0).filter_map(|member| parse(&self.0[member])))
    }
}

/// Where each key with its value is. JSON text has no line feed of its own.
fn members(text: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let ends = memchr::memchr_iter(b'\n', text).map(|end| end + 1);
    ends.scan(0, |start, end| Some(std::mem::replace(start, end)..end))
}

/// `key` must need no escapes in JSON.
fn is_named(member: &[u8], key: &str) -> bool {
    member[1..].strip_prefix(key.as_bytes()).is_some_and(|rest| rest.starts_with(b"\":"))
}

fn parse(member: &[u8]) -> Option<(String, Value)> {
    let mut keys = serde_json::Deserializer::from_slice(member).into_iter();
    let key = keys.next()?.ok()?;
    Some((key, serde_json::from_slice(&member[keys.byte_offset() + 1..]).ok()?))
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
    fn key_that_is_set_again_is_replaced_whatever_its_neighbours_hold() {
        let mut context = Context::default();
        for (key, value) in
            [("a", "1"), ("ab", "\n\"a\":2"), ("q\"", "3"), ("a", "4"), ("q\"", "5")]
        {
            context.set(key, value);
        }
        assert_eq!(written(&context).to_string(), r#"{"ab":"\n\"a\":2","a":"4","q\"":"5"}"#);
    }

    #[test]
    fn mark_of_a_cut_outlasts_a_second_cut_and_a_copy() {
        let mut context = Context::default();
        context.set("sample_ids", vec!["SAMPLE"; 200]);
        context.cut_to(500);
        context.set("text", "x".repeat(20_000));
        assert_eq!(written(&context)["truncated"], serde_json::json!(["sample_ids", "text"]));
        assert_eq!(written(&context.only(&["sample_ids"]))["truncated"][0], "sample_ids");
        assert_eq!(written(&context.only(&["other"])), serde_json::json!({}));
    }

    #[test]
    fn absent_values_are_left_out() {
        let mut context = Context::default();
        context.set("operator", None::<String>);
        assert_eq!(written(&context), serde_json::json!({}));
    }
}
