//! Decides which records of a log become events. When there are too many, similar records become
//! one event with a count.

use std::time::Duration;

use crate::audit::{Draft, EventCode, PseudonymKey, Severity, mask_free_text, shorten};
use crate::text::pattern::Pattern;

const MAX_MESSAGE_CHARS: usize = 2000;

/// How many events may come in a burst, and how many more each second after that.
const BURST: f64 = 1000.0;
const PER_SECOND: f64 = 5.0;

/// When the rate limit is reached, records are grouped into this many kinds.
const MAX_KINDS: usize = 10;

/// More identical records in a row than this become one event with a count.
const MAX_IDENTICAL: usize = 10;

/// The configured patterns for one log.
#[derive(Clone, Debug)]
pub struct LogRules {
    pub errors: Pattern,
    pub warnings: Option<Pattern>,
    /// Patterns for the patient data in this log.
    pub mask: Vec<Pattern>,
    pub key: PseudonymKey,
}

/// Turns records into events, at a bounded rate.
pub struct LogMatcher {
    rules: LogRules,
    allowance: f64,
    refilled: Duration,
}

struct MatchedRecord<'a> {
    record: &'a str,
    severity: Severity,
    count: usize,
}

impl LogMatcher {
    pub fn new(rules: LogRules) -> Self {
        Self { rules, allowance: BURST, refilled: Duration::ZERO }
    }

    /// The events for one reading of a file. Every matching record is in exactly one event's count.
    pub fn events(&mut self, records: &[String], now: Duration) -> Vec<Draft> {
        let waited = now.saturating_sub(std::mem::replace(&mut self.refilled, now));
        self.allowance = BURST.min(self.allowance + waited.as_secs_f64() * PER_SECOND);
        let mut matched: Vec<_> = records
            .iter()
            .filter_map(|record| {
                Some(MatchedRecord { record, severity: self.severity(record)?, count: 1 })
            })
            .collect();
        if matched.len() as f64 > self.allowance {
            // Records that differ only in their digits count as the same kind.
            let kind = |record: &str| {
                record.chars().filter(|c| !c.is_ascii_digit()).take(200).collect::<String>()
            };
            matched = fold(matched, kind, MAX_KINDS);
            self.allowance = 0.0;
        } else {
            matched = matched.chunk_by(|a, b| a.record == b.record).flat_map(fold_run).collect();
            self.allowance -= matched.len() as f64;
        }
        matched.iter().map(|matched| self.describe(matched)).collect()
    }

    fn severity(&self, record: &str) -> Option<Severity> {
        let is_warning =
            || self.rules.warnings.as_ref().is_some_and(|pattern| pattern.0.is_match(record));
        self.rules
            .errors
            .0
            .is_match(record)
            .then_some(Severity::Error)
            .or_else(|| is_warning().then_some(Severity::Warning))
    }

    fn describe(&self, matched: &MatchedRecord<'_>) -> Draft {
        let LogRules { errors, warnings, mask, key } = &self.rules;
        let pattern =
            warnings.as_ref().filter(|_| matched.severity == Severity::Warning).unwrap_or(errors);
        // Masked before it is cut, since half a secret matches no pattern.
        let masked = mask_free_text(matched.record, mask.iter().map(|pattern| &pattern.0), key);
        let groups = pattern.0.captures(matched.record);
        let group = |name| {
            let text = groups.as_ref()?.name(name)?.as_str().trim();
            // Text that masking took out of the message must not come back as a field.
            (!text.is_empty()).then(|| {
                if masked.contains(text) {
                    shorten(text, 64).into_owned()
                } else {
                    key.pseudonym(text)
                }
            })
        };
        let message = shorten(&masked, MAX_MESSAGE_CHARS);
        let draft = Draft::new(EventCode::LOG_ERROR_REPORTED)
            .severity(matched.severity)
            .with("error_message", &*message)
            .with("error_code", group("code"))
            .with("source_time", group("time"))
            .with("count", (matched.count > 1).then_some(matched.count))
            .with(
                "truncated",
                (message.len() != masked.len() || matched.record.ends_with('…'))
                    .then(|| vec!["error_message"]),
            );
        Draft { user: group("user"), ..draft }
    }
}

fn fold_run<'a>(run: &[MatchedRecord<'a>]) -> Vec<MatchedRecord<'a>> {
    let (repeats, count) = if run.len() > MAX_IDENTICAL { (1, run.len()) } else { (run.len(), 1) };
    run[..repeats].iter().map(|matched| MatchedRecord { count, ..*matched }).collect()
}

/// Keeps one record of each kind, with a count. After `max_kinds` kinds, a new kind is added to the
/// count of the last kind with the same severity.
fn fold<'a>(
    matched: Vec<MatchedRecord<'a>>,
    kind: impl Fn(&str) -> String,
    max_kinds: usize,
) -> Vec<MatchedRecord<'a>> {
    let mut kinds: Vec<(String, MatchedRecord<'a>)> = Vec::new();
    for matched in matched {
        let kind = kind(matched.record);
        let is_full = kinds.len() >= max_kinds;
        let same = kinds.iter().position(|(known, _)| *known == kind);
        match same.or_else(|| {
            kinds.iter().rposition(|(_, known)| is_full && known.severity == matched.severity)
        }) {
            Some(index) => kinds[index].1.count += 1,
            None => kinds.push((kind, matched)),
        }
    }
    kinds.into_iter().map(|(_, matched)| matched).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::instrument::testing::{context, dialect};

    fn matcher() -> LogMatcher {
        let errors = r"^(?<time>\S+) ERROR (?<code>\w+)(?: by (?<user>\w+))?".parse().unwrap();
        LogMatcher::new(LogRules {
            errors,
            warnings: "WARN".parse().ok(),
            mask: vec!["Okafor".parse().unwrap()],
            key: dialect().key,
        })
    }

    fn counts(events: &[Draft]) -> Vec<u64> {
        events.iter().map(|event| context(event)["count"].as_u64().unwrap_or(1)).collect()
    }

    #[test]
    fn named_groups_become_fields_but_never_bring_back_masked_text() {
        let records =
            ["9:00 INFO fine", "9:01 ERROR E7 by kim password=x1", "9:02 ERROR Okafor", "WARN low"]
                .map(String::from);
        let events = matcher().events(&records, Duration::ZERO);
        let expected = serde_json::json!({ "error_message": "9:01 ERROR E7 by kim password=[REDACTED]", "error_code": "E7", "source_time": "9:01" });
        assert_eq!((context(&events[0]), events[0].user.as_deref()), (expected, Some("kim")));
        assert!(!context(&events[1]).to_string().contains("Okafor"));
        assert_eq!((events.len(), events[2].code.severity), (3, Severity::Warning));
    }

    #[test]
    fn floods_fold_into_counts_and_the_allowance_comes_back() {
        let numbered = |count| {
            (0..count).map(|number| format!("{number} ERROR E{number} jam")).collect::<Vec<_>>()
        };
        let mut matcher = matcher();
        let second = Duration::from_secs(1);
        assert_eq!(counts(&matcher.events(&vec!["WARN same".into(); 50], Duration::ZERO)), [50]);
        assert_eq!(
            counts(&matcher.events(&[numbered(5000), vec!["WARN other".into()]].concat(), second)),
            [5000, 1]
        );
        assert_eq!(counts(&matcher.events(&numbered(20), 2 * second)), [20]);
        assert_eq!(counts(&matcher.events(&numbered(20), 60 * second)), [1; 20]);
    }
}
