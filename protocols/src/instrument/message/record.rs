//! Reads the fields of HL7 segments and ASTM records.
//!
//! hl7-parser splits a field into its parts. It allocates for each delimiter, so it gets only the
//! fields that we need, cut to a limited number of delimiters. Escapes are decoded here, because
//! its own decoder panics on some text that is not ASCII.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use hl7_parser::message::{Component, Repeat, Separators};

/// Parts of a field beyond this many delimiters are not read.
const MAX_DELIMITERS: usize = 1024;

/// Used in place of a delimiter that a message does not declare. CR ends a record, so no record
/// contains it.
pub(crate) const NO_DELIMITER: char = '\r';

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Delimiters {
    pub(crate) field: char,
    pub(crate) repeat: char,
    pub(crate) component: char,
    pub(crate) subcomponent: char,
    pub(crate) escape: char,
}

/// One segment or record.
#[derive(Clone, Copy)]
pub(crate) struct Record<'a> {
    pub(crate) text: &'a str,
    pub(crate) name: &'a str,
    pub(crate) delimiters: Delimiters,
    /// The number of the field after the name: 1 in HL7, but 2 in MSH and in ASTM.
    first_field: usize,
}

impl<'a> Record<'a> {
    pub(crate) fn new(text: &'a str, delimiters: Delimiters, first_field: usize) -> Self {
        let name = &text[..text
            .bytes()
            .position(|byte| char::from(byte) == delimiters.field)
            .unwrap_or(text.len())];
        Self { text, name, delimiters, first_field }
    }

    /// A field as it was sent.
    pub(crate) fn raw(&self, number: usize) -> &'a str {
        let Some(index) = (number + 1).checked_sub(self.first_field) else { return "" };
        // Delimiters are ASCII, so search by bytes. Eight at a time is several times faster for
        // fields this short.
        let delimiter = self.delimiters.field as u8;
        let bytes = self.text.as_bytes();
        let mut start = 0;
        let mut passed = 0;
        for chunk in bytes.as_chunks::<8>().0 {
            let count = chunk.iter().fold(0, |count, byte| count + u8::from(*byte == delimiter));
            if passed + usize::from(count) >= index {
                break;
            }
            start += 8;
            passed += usize::from(count);
        }
        while passed < index && start < bytes.len() {
            passed += usize::from(bytes[start] == delimiter);
            start += 1;
        }
        let length = bytes[start..].iter().take_while(|byte| **byte != delimiter).count();
        &self.text[start..start + length]
    }

    pub(crate) fn repeats(&self, number: usize) -> impl Iterator<Item = FieldRepeat<'a>> + use<'a> {
        let delimiters = self.delimiters;
        let Delimiters { field, repeat, component, subcomponent, escape } = delimiters;
        let text = self.raw(number);
        let end = (text.len() > MAX_DELIMITERS)
            .then(|| text.match_indices([repeat, component, subcomponent]).nth(MAX_DELIMITERS))
            .flatten();
        let text = end.map_or(text, |(end, _)| &text[..end]);
        let separators = Separators {
            field,
            component,
            subcomponent,
            repetition: repeat,
            escape,
            lenient_newlines: false,
        };
        let parsed = Some(text).filter(|text| !text.is_empty()).and_then(|text| {
            hl7_parser::parser::parse_field_with_separators(text, separators).ok()
        });
        parsed
            .into_iter()
            .flat_map(|field| field.repeats)
            .map(move |repeat| FieldRepeat { repeat, delimiters })
    }

    /// The field's first non-empty part.
    pub(crate) fn first(&self, number: usize) -> Option<Cow<'a, str>> {
        self.first_text_or(number, || self.repeats(number).find_map(|repeat| repeat.first_from(1)))
    }

    /// The code in a coded field: see [`FieldRepeat::code`].
    pub(crate) fn code(&self, number: usize) -> Option<Cow<'a, str>> {
        self.first_text_or(number, || self.repeats(number).next()?.code(1))
    }

    /// The text before a field's first delimiter. If that is empty, what `search` finds. Most
    /// fields are read only for that text, so they need no parser.
    fn first_text_or(
        &self,
        number: usize,
        search: impl FnOnce() -> Option<Cow<'a, str>>,
    ) -> Option<Cow<'a, str>> {
        let Delimiters { repeat, component, subcomponent, .. } = self.delimiters;
        let text = self.raw(number);
        match text.bytes().position(|byte| [repeat, component, subcomponent].contains(&byte.into()))
        {
            Some(end) => trim_and_unescape(&text[..end], self.delimiters).or_else(search),
            None => trim_and_unescape(text, self.delimiters),
        }
    }

    /// A component of a field's first repeat.
    pub(crate) fn component(&self, number: usize, component: usize) -> Option<Cow<'a, str>> {
        let search = || self.repeats(number).next()?.component(component);
        if component == 1 { self.first_text_or(number, search) } else { search() }
    }

    /// Whether a field starts with a component that is one of `codes`.
    pub(crate) fn has_code(&self, number: usize, codes: &[&str]) -> bool {
        self.component(number, 1).is_some_and(|code| codes.contains(&&*code))
    }
}

/// One repeat of a field. Its text comes trimmed and unescaped, and empty text comes as `None`.
pub(crate) struct FieldRepeat<'a> {
    repeat: Repeat<'a>,
    delimiters: Delimiters,
}

impl<'a> FieldRepeat<'a> {
    /// The first subcomponent that is not empty in component `number`, counted from 1.
    pub(crate) fn component(&self, number: usize) -> Option<Cow<'a, str>> {
        self.subcomponents(self.repeat.components.get(number.checked_sub(1)?)?).next()
    }

    /// The first component that is not empty, from `number` on.
    pub(crate) fn first_from(&self, number: usize) -> Option<Cow<'a, str>> {
        (number..=self.repeat.components.len()).find_map(|number| self.component(number))
    }

    /// The code in component `number`. If that is empty, the first other component that is one
    /// word. Components of several words are free text.
    pub(crate) fn code(&self, number: usize) -> Option<Cow<'a, str>> {
        let others = || (number + 1..=self.repeat.components.len()).chain(1..number);
        self.component(number).or_else(|| {
            others().filter_map(|other| self.component(other)).find(|text| !text.contains(' '))
        })
    }

    /// Every subcomponent that is not empty, in the first `count` components.
    pub(crate) fn leading(&self, count: usize) -> impl Iterator<Item = Cow<'a, str>> {
        self.repeat
            .components
            .iter()
            .take(count)
            .flat_map(|component| self.subcomponents(component))
    }

    fn subcomponents(&self, component: &Component<'a>) -> impl Iterator<Item = Cow<'a, str>> {
        component
            .subcomponents
            .iter()
            .filter_map(|subcomponent| trim_and_unescape(subcomponent.value, self.delimiters))
    }
}

fn trim_and_unescape(text: &str, delimiters: Delimiters) -> Option<Cow<'_, str>> {
    if text.is_empty() {
        return None;
    }
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\0');
    // Two quotation marks are an explicit null.
    (!text.is_empty() && text != "\"\"").then(|| unescape(text, delimiters))
}

fn unescape(text: &str, delimiters: Delimiters) -> Cow<'_, str> {
    let escape = delimiters.escape;
    if !text.bytes().any(|byte| char::from(byte) == escape) {
        return text.into();
    }
    let mut plain = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once(escape) {
        plain.push_str(before);
        let decoded = |(name, tail)| Some((decode_escape(name, delimiters)?, tail));
        rest = match after.split_once(escape).and_then(decoded) {
            Some((decoded, tail)) => {
                plain.push_str(&decoded);
                tail
            }
            None => {
                plain.push(escape);
                after
            }
        };
    }
    (plain + rest).into()
}

fn decode_escape(name: &str, delimiters: Delimiters) -> Option<String> {
    Some(match name {
        "F" => delimiters.field.into(),
        "S" => delimiters.component.into(),
        "R" => delimiters.repeat.into(),
        "E" => delimiters.escape.into(),
        "T" if delimiters.subcomponent != NO_DELIMITER => delimiters.subcomponent.into(),
        // Highlighting on and off.
        "H" | "N" => String::new(),
        _ => {
            let bytes = hex::decode(name.strip_prefix('X')?).ok()?;
            crate::text::charset::Charset::choose(&bytes, None, || None).decode(&bytes).into()
        }
    })
}

/// Prepares a file's lines for sending: removes blank lines, and ends each line with CR.
pub(crate) fn with_cr_line_ends(text: &[u8]) -> Vec<u8> {
    let lines = crate::text::charset::without_bom(text).split(|byte| matches!(byte, b'\r' | b'\n'));
    lines
        .filter(|line| !line.is_empty())
        .flat_map(|line| [line, b"\r"])
        .flatten()
        .copied()
        .collect()
}

/// A place in a message: `OBR-3`, `SPM-2.1` or `SPM-2.1.2` in HL7, `O.4` or `O.4.3` in ASTM.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FieldPath {
    pub(crate) record: Cow<'static, str>,
    pub(crate) field: usize,
    component: Option<usize>,
    subcomponent: Option<usize>,
}

impl FieldPath {
    pub(crate) const fn new(record: &'static str, field: usize) -> Self {
        Self { record: Cow::Borrowed(record), field, component: None, subcomponent: None }
    }

    pub fn is_hl7(&self) -> bool {
        self.record.len() == 3
    }

    /// The text at this place in the first repeat that has any.
    pub(crate) fn read<'a>(&self, record: &Record<'a>) -> Option<Cow<'a, str>> {
        self.read_all(record).next()
    }

    /// The text at this place in each repeat.
    pub(crate) fn read_all<'a>(&self, record: &Record<'a>) -> impl Iterator<Item = Cow<'a, str>> {
        let repeats = (record.name == self.record).then(|| record.repeats(self.field));
        repeats.into_iter().flatten().filter_map(|repeat| {
            match (self.component, self.subcomponent) {
                (None, _) => repeat.first_from(1),
                (Some(component), None) => repeat.component(component),
                (Some(component), Some(sub)) => {
                    let subcomponent =
                        repeat.repeat.components.get(component - 1)?.subcomponents.get(sub - 1)?;
                    trim_and_unescape(subcomponent.value, repeat.delimiters)
                }
            }
        })
    }
}

impl FromStr for FieldPath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong =
            || format!("\"{text}\" is not a field such as \"OBR-3\" (HL7) or \"O.4.3\" (ASTM)");
        let (record, numbers) = text.trim().split_once(['-', '.']).ok_or_else(wrong)?;
        let number = |number: &str| number.parse().ok().filter(|number| (1..1000).contains(number));
        let numbers: Vec<usize> =
            numbers.split(['-', '.']).map(number).collect::<Option<_>>().ok_or_else(wrong)?;
        let is_name = record.starts_with(|c: char| c.is_ascii_alphabetic())
            && record.bytes().all(|byte| byte.is_ascii_alphanumeric());
        match (record.len(), &numbers[..]) {
            (1, &[field] | &[field, _]) | (3, &[field] | &[field, _] | &[field, _, _])
                if is_name =>
            {
                Ok(Self {
                    record: record.to_ascii_uppercase().into(),
                    field,
                    component: numbers.get(1).copied(),
                    subcomponent: numbers.get(2).copied(),
                })
            }
            _ => Err(wrong()),
        }
    }
}

impl fmt::Display for FieldPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}{}", self.record, if self.is_hl7() { '-' } else { '.' }, self.field)?;
        [self.component, self.subcomponent]
            .iter()
            .flatten()
            .try_for_each(|number| write!(f, ".{number}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HL7: Delimiters =
        Delimiters { field: '|', repeat: '~', component: '^', subcomponent: '&', escape: '\\' };

    fn read(text: &str, path: &str) -> Option<String> {
        path.parse::<FieldPath>().unwrap().read(&Record::new(text, HL7, 1)).map(Into::into)
    }

    #[test]
    fn path_reads_down_to_the_first_filled_part() {
        assert_eq!(read("SPM|1|^& S1 &x", "SPM-2").unwrap(), "S1");
        assert_eq!(read("SPM|1|a^b&c", "spm.2.2.2").unwrap(), "c");
        assert_eq!(read("SPM|1|\"\"", "SPM-2"), None);
        assert_eq!(read("SPM", "SPM-2"), None);
    }

    #[test]
    fn escapes_are_undone_beside_text_that_is_not_ascii() {
        assert_eq!(read(r"PID|张三\S\x\XC3A9\\T\", "PID-1").unwrap(), "张三^xé&");
        assert_eq!(read(r"PID|C:\dir\é\", "PID-1").unwrap(), r"C:\dir\é\");
    }

    #[test]
    fn field_of_endless_delimiters_is_read_only_in_part() {
        let text = format!("PID|{}", "~".repeat(1 << 20));
        assert_eq!(Record::new(&text, HL7, 1).repeats(1).count(), MAX_DELIMITERS + 1);
    }

    #[test]
    fn malformed_paths_are_refused() {
        for path in ["", "O", "O.0", "O.1.2.3", "OB-3", "OBR-x", "OBR-3.", "é.1"] {
            assert!(path.parse::<FieldPath>().is_err(), "{path}");
        }
    }
}
