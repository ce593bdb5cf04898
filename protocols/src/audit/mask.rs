//! Keeps patient data out of events.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::shorten;

/// What stands in place of a secret.
pub const REDACTED: &str = "[REDACTED]";

/// The longest text that a message's field gives to an event.
const MAX_TEXT_CHARS: usize = 128;

/// The longest part of a patient's text that is searched for.
const MAX_SECRET_BYTES: usize = 64;

/// A message that names more than this has all its text masked.
const MAX_SECRETS: usize = 50_000;

/// Turns an identifier into `pt_` and a keyed hash, equal wherever the key is shared.
#[derive(Clone)]
pub struct PseudonymKey(Hmac<Sha256>);

impl PseudonymKey {
    pub fn new(key: &[u8]) -> Self {
        Self(Hmac::new_from_slice(key).expect("HMAC takes a key of any length"))
    }

    pub fn pseudonym(&self, id: &str) -> String {
        format!("pt_{}", self.digest(id))
    }

    /// The first 128 bits of the HMAC, so that a pseudonym fits a 64-character column.
    pub fn digest(&self, text: &str) -> String {
        hex::encode(&self.0.clone().chain_update(text).finalize().into_bytes()[..16])
    }
}

impl fmt::Debug for PseudonymKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(REDACTED)
    }
}

/// Learns a message's patient ids, names and birth dates, then lets its other text into an event
/// only where that text repeats none of them.
#[derive(Default)]
pub(crate) struct Guard {
    secrets: HashMap<Vec<u8>, Reach>,
    lengths: BTreeSet<usize>,
    /// A bit for each byte that a secret starts with, modulo 128. It spares most look-ups.
    starts: u128,
}

/// Where a match counts. Short text turns up by chance, so it counts in fewer places.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    WholeSampleId,
    Word,
    Anywhere,
}

impl Guard {
    pub(crate) fn learn_id(&mut self, id: &str) {
        // Other fields may pad or punctuate it differently.
        let bare = squeezed(id);
        let bare = Some(bare.trim_start_matches('0')).filter(|bare| *bare != id && bare.len() >= 3);
        for id in [id].into_iter().chain(bare) {
            let long = if id.bytes().all(|byte| byte.is_ascii_digit()) { 7 } else { 5 };
            let reach = match id.len() {
                0..3 => Reach::WholeSampleId,
                length if length < long => Reach::Word,
                _ => Reach::Anywhere,
            };
            self.learn(id, reach);
        }
    }

    pub(crate) fn learn_name(&mut self, name: &str) {
        let words = || name.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        // Two names that are each too short to look for are long enough together.
        let pair = words()
            .zip(words().skip(1))
            .next()
            .filter(|(first, second)| first.len().max(second.len()) < 3);
        let joined = pair
            .into_iter()
            .flat_map(|(first, second)| [[first, second].concat(), [second, first].concat()]);
        for word in words().map(Cow::from).chain(joined.map(Cow::from)) {
            let reach = match word.len() {
                0..3 => Reach::WholeSampleId,
                3..5 if word.is_ascii() => Reach::Word,
                _ => Reach::Anywhere,
            };
            self.learn(&word, reach);
        }
    }

    // Only as a word: a newborn's birth date starts many a date-numbered sample id by chance.
    pub(crate) fn learn_birth_date(&mut self, date: &str) {
        let date = squeezed(date);
        if date.len() >= 6 {
            self.learn(&date, Reach::Word);
            self.learn(date.get(..8).unwrap_or(&date), Reach::Word);
        }
    }

    /// `text` as an event may hold it: itself, or its pseudonym where it repeats patient data.
    pub(crate) fn admit(&self, text: &str, key: &PseudonymKey) -> String {
        if self.is_repeated_in(text) {
            key.pseudonym(text)
        } else {
            shorten(text, MAX_TEXT_CHARS).into_owned()
        }
    }

    pub(crate) fn admit_sample_id(&self, text: &str, key: &PseudonymKey) -> String {
        if self.is_patient_sample_id(text) {
            key.pseudonym(text)
        } else {
            shorten(text, MAX_TEXT_CHARS).into_owned()
        }
    }

    /// A sample id is where names and ids get typed, so there even the shortest counts.
    pub(crate) fn is_patient_sample_id(&self, text: &str) -> bool {
        let knows = |text: &str| self.secrets.contains_key(text.to_lowercase().as_bytes());
        let is_short_name =
            |word: &str| word.len() == 2 && word.starts_with(char::is_alphabetic) && knows(word);
        knows(text) || text.split([' ', ',']).any(is_short_name) || self.is_repeated_in(text)
    }

    pub(crate) fn is_repeated_in(&self, text: &str) -> bool {
        if self.secrets.len() >= MAX_SECRETS {
            return true;
        } else if self.lengths.first().is_none_or(|shortest| text.len() < *shortest) {
            return false;
        }
        // Most texts are short codes, which need no allocation.
        if let Some(code) = [0; 32].get_mut(..text.len())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric())
        {
            code.copy_from_slice(text.as_bytes());
            code.make_ascii_lowercase();
            return self.is_found_in(code);
        }
        let text = shorten(text, MAX_TEXT_CHARS + MAX_SECRET_BYTES).to_lowercase();
        self.is_found_in(text.as_bytes())
            || matches!(squeezed(&text), Cow::Owned(text) if self.is_found_in(text.as_bytes()))
    }

    fn learn(&mut self, text: &str, reach: Reach) {
        if text.is_empty() || self.secrets.len() >= MAX_SECRETS {
            return;
        }
        let mut secret =
            text[..text.floor_char_boundary(MAX_SECRET_BYTES)].to_lowercase().into_bytes();
        secret.truncate(MAX_SECRET_BYTES);
        if reach > Reach::WholeSampleId {
            self.lengths.insert(secret.len());
            self.starts |= secret.first().map_or(0, bit);
        }
        let known = self.secrets.entry(secret).or_insert(reach);
        *known = reach.max(*known);
    }

    // One look-up for each place and length, so the cost does not grow with the number of patients.
    fn is_found_in(&self, text: &[u8]) -> bool {
        self.lengths.range(..=text.len()).any(|&length| {
            let windows = text.windows(length).enumerate();
            let mut windows = windows.filter(|(_, window)| self.starts & bit(&window[0]) != 0);
            windows.any(|(start, window)| match self.secrets.get(window) {
                Some(Reach::Anywhere) => true,
                Some(Reach::Word) => is_word(text, start, start + length),
                _ => false,
            })
        })
    }
}

fn bit(byte: &u8) -> u128 {
    1 << (byte % 128)
}

/// Only the letters and digits.
fn squeezed(text: &str) -> Cow<'_, str> {
    let is_other = |c: char| !c.is_alphanumeric();
    if text.contains(is_other) { text.replace(is_other, "").into() } else { text.into() }
}

/// Whether `text[start..end]` is not part of a longer run of letters or of digits. Zeros that pad
/// a number do not hide it.
fn is_word(text: &[u8], start: usize, end: usize) -> bool {
    let joined = |a: &u8, b: &u8| {
        a.is_ascii_digit() && b.is_ascii_digit()
            || a.is_ascii_alphabetic() && b.is_ascii_alphabetic()
    };
    let padding = |byte: &&u8| **byte == b'0' && text[start].is_ascii_digit();
    let before = text[..start].iter().rev().find(|byte| !padding(byte));
    !before.is_some_and(|before| joined(before, &text[start]))
        && !text.get(end).is_some_and(|after| joined(&text[end - 1], after))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pseudonym_is_the_start_of_hmac_sha256() {
        // Test case 2 of RFC 4231.
        let pseudonym = PseudonymKey::new(b"Jefe").pseudonym("what do ya want for nothing?");
        assert_eq!(pseudonym, "pt_5bdcc146bf60754e6a042426089575c7");
    }

    #[test]
    fn text_that_repeats_patient_data_is_masked_and_lookalikes_are_not() {
        let key = PseudonymKey::new(b"key");
        let mut guard = Guard::default();
        ["4711", "88001234", "7", "0009-9887"].into_iter().for_each(|id| guard.learn_id(id));
        ["van Okafor", "Lee", "Ng", "张三", "Li Wu"]
            .into_iter()
            .for_each(|name| guard.learn_name(name));
        guard.learn_birth_date("19840229103000");

        for text in [
            "4711",
            "S-4711-2",
            "0004711",
            "8800123401",
            "OKAFORJ",
            "lee2",
            "样本张三",
            "19840229",
            "7",
            "NG T",
            "99887",
            "1984-02-29",
            "LI_WU",
            "WuLi",
        ] {
            assert_eq!(guard.admit_sample_id(text, &key), key.pseudonym(text), "{text}");
        }
        for text in ["147112", "SLEEVE", "19840229001", "77", "S-7"] {
            assert_eq!(guard.admit_sample_id(text, &key), text);
        }
        assert_eq!(guard.admit("7", &key), "7");
    }
}
