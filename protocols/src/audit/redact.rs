//! Removes secrets and patient data from free text, such as a log line.

use std::borrow::Cow;
use std::sync::LazyLock;

use regex::{Captures, Regex};

use super::{PseudonymKey, REDACTED};

/// The words that name a secret, as the end of a key such as `db_password`.
const SECRET_KEYS: &str = "pass(?:word|wd|phrase|code)?|pwd|secret|token|(?:api|access|private|account)[_-]?key|credentials?|cookie|jwt|otp|pin";

/// In each pattern, the last group that matches is the text to hide.
static SECRETS: LazyLock<Regex> = LazyLock::new(|| {
    compile(&[
        r"(-----BEGIN [A-Z ]*PRIVATE KEY-----(?s:.)*)",
        r"(?i-u:\b(?:bearer|basic)) +([A-Za-z0-9._~+/=-]{8,})",
        &format!(
            r#"(?i-u:(?:\b|_)(?:[a-z]*(?:password|secret|token)|{SECRET_KEYS}))["']? *[=:] *(?:"([^"]*)|'([^']*)|((?i-u:bearer +)?[^ \t\r\n;&]+))"#
        ),
        r"(?i-u:--password) +([^ \t\r\n]+)",
        r"://([^/ \t\r\n]+)@",
        r"(eyJ[A-Za-z0-9_-]{8,}\.[A-Za-z0-9_-]+\.[A-Za-z0-9_-]*|labtap_[0-9a-f]{64})",
    ])
});

static PATIENT_DATA: LazyLock<Regex> = LazyLock::new(|| {
    compile(&[
        // Drivers often log the message that they could not handle.
        r"(?-u:\b)(?:PID|NK1|PV1|OBX|NTE|[0-7]?[PRC])\|((?:[0-9]*\|)[^\r\n]*)",
        r#"(?i-u:\b(?:patient|pat|last|first|family|given)[ _-]?name|\bsurname)["']? *[=:] *["']?([^"'\r\n;=|]+)"#,
        r#"(?i-u:\b(?:patient[ _-]?(?:id|no|number)?|pat[_-]?id|mrn|dob|birth[ _-]?date|date of birth))["']? *[=:#] *["']?([^"' \t\r\n,;|]+)"#,
    ])
});

static SECRET_KEY: LazyLock<Regex> = LazyLock::new(|| {
    compile(&[&format!(
        "(?i-u:(?:^|[_.-])(?:[a-z]*(?:password|secret|token)|{SECRET_KEYS}|authorization)$)"
    )])
});

fn compile(patterns: &[&str]) -> Regex {
    Regex::new(&patterns.join("|")).expect("the patterns are fixed, and tested")
}

/// Whether a value under this key is a secret.
pub(crate) fn is_secret_key(key: &str) -> bool {
    SECRET_KEY.is_match(key)
}

pub(crate) fn without_secrets(text: &str) -> Cow<'_, str> {
    replace_matches(&SECRETS, text, |_| REDACTED.into())
}

/// Redacts secrets. Replaces labelled patient data, and whatever `site_patterns` match, with
/// pseudonyms.
pub(crate) fn mask_free_text<'a>(
    text: &str,
    site_patterns: impl IntoIterator<Item = &'a Regex>,
    key: &PseudonymKey,
) -> String {
    let pseudonym = |found: &str| {
        if found.starts_with("pt_") { found.into() } else { key.pseudonym(found.trim()) }
    };
    let patterns = site_patterns.into_iter().chain([&*PATIENT_DATA]);
    patterns.fold(without_secrets(text).into_owned(), |text, pattern| {
        replace_matches(pattern, &text, pseudonym).into_owned()
    })
}

/// Replaces the last group of each match, or the whole match if there is no group.
fn replace_matches<'a>(
    pattern: &Regex,
    text: &'a str,
    with: impl Fn(&str) -> String,
) -> Cow<'a, str> {
    pattern.replace_all(text, |found: &Captures<'_>| {
        let whole = found.get_match();
        match found.iter().flatten().last().filter(|hidden| !hidden.is_empty()) {
            Some(hidden) => [
                &text[whole.start()..hidden.start()],
                &with(hidden.as_str()),
                &text[hidden.end()..whole.end()],
            ]
            .concat(),
            None => whole.as_str().into(),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_redacted_and_the_text_around_them_is_kept() {
        for (text, expected) in [
            ("Server=db;Pwd=hunter2;User=lab", "Server=db;Pwd=[REDACTED];User=lab"),
            (r#"{"dbPassword": "hunter 2", "n": 1}"#, r#"{"dbPassword": "[REDACTED]", "n": 1}"#),
            (
                "Authorization: Bearer abc.def-12345 refused",
                "Authorization: Bearer [REDACTED] refused",
            ),
            (
                "GET https://lab:hunter2@lis/x?api_key=k1&y=2",
                "GET https://[REDACTED]@lis/x?api_key=[REDACTED]&y=2",
            ),
            ("key -----BEGIN EC PRIVATE KEY-----\nMHcC", "key [REDACTED]"),
            (
                "bypass: on; spin=3; wrong password for lab",
                "bypass: on; spin=3; wrong password for lab",
            ),
        ] {
            assert_eq!(without_secrets(text), expected);
        }
        assert!(
            is_secret_key("accessToken")
                && is_secret_key("API-Key")
                && !is_secret_key("token_type")
        );
    }

    #[test]
    fn labelled_patient_data_and_a_sites_own_patterns_become_pseudonyms() {
        let key = PseudonymKey::new(b"key");
        let site_patterns = Regex::new(r"ward (\w+)|H\d{4}").unwrap();
        let masked = |text| mask_free_text(text, [&site_patterns], &key);
        assert_eq!(
            masked("no order for MRN=5512, retry"),
            format!("no order for MRN={}, retry", key.pseudonym("5512"))
        );
        assert_eq!(
            masked("H1234 in ward B2"),
            format!("{} in ward {}", key.pseudonym("H1234"), key.pseudonym("B2"))
        );
        for text in [
            "bad segment PID|1||5512||Okafor^Ada",
            "bad frame 2P|1|5512|||Okafor",
            "Patient name: Ada Okafor; DOB: 5512",
        ] {
            assert!(!masked(text).contains("Okafor") && !masked(text).contains(" 5512"), "{text}");
        }
    }
}
