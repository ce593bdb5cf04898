//! Folds repeats: after the first few, repeats of an event are counted, and one event gives the
//! count.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use labtap_protocols::audit::{Draft, Scope, format_time};

use super::Submission;

/// With this many windows open, a new event closes them all.
const MAX_WINDOWS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FoldRule {
    /// The first is recorded. Repeats in the next hour are counted.
    Fault,
    /// The first twenty in a minute are recorded. The rest are counted.
    Routine,
    /// Like `Routine`, but it also closes its entity's `Fault` windows, so that the next fault is
    /// recorded at once.
    Recovery,
}

#[derive(Default)]
pub(super) struct Folds {
    /// By entity, code and reason.
    windows: BTreeMap<(String, String, Option<String>), FoldWindow>,
}

struct FoldWindow {
    rule: FoldRule,
    ends: Instant,
    seen: u64,
    folded: Option<Folded>,
}

struct Folded {
    count: u64,
    first: Timestamp,
    last: (Timestamp, Arc<Scope>, Draft),
}

impl Folds {
    /// Returns what to record now. A repeat that is only counted adds nothing.
    pub(super) fn admit(
        &mut self,
        rule: FoldRule,
        scope: Arc<Scope>,
        draft: Draft,
        now: Instant,
    ) -> Vec<Submission> {
        let (burst, window) = match rule {
            FoldRule::Fault => (1, Duration::from_hours(1)),
            FoldRule::Routine | FoldRule::Recovery => (20, Duration::from_mins(1)),
        };
        let is_full = self.windows.len() >= MAX_WINDOWS;
        let mut record = self.close(|_, run| is_full || run.ends <= now);
        let entity = format!("{} {}", scope.entity_type, scope.entity_id);
        let key = (entity.clone(), draft.code.name().into(), draft.reason.clone());
        let run = self.windows.entry(key).or_insert(FoldWindow {
            rule,
            ends: now + window,
            seen: 0,
            folded: None,
        });
        run.seen += 1;
        if run.seen > burst {
            let time = Timestamp::now();
            let first = run.folded.as_ref().map_or(time, |folded| folded.first);
            run.folded =
                Some(Folded { count: run.seen - burst, first, last: (time, scope, draft) });
            return record;
        }
        if rule == FoldRule::Recovery {
            record.extend(self.close(|other, run| other == entity && run.rule == FoldRule::Fault));
        }
        record.push(Submission::event(&scope, draft));
        record
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.windows.values().filter(|run| run.folded.is_some()).map(|run| run.ends).min()
    }

    /// The count events of the windows that have ended by `now`. With `None`, of all windows.
    pub(super) fn take_due(&mut self, now: Option<Instant>) -> Vec<Submission> {
        self.close(|_, run| now.is_none_or(|now| run.ends <= now))
    }

    fn close(&mut self, is_over: impl Fn(&str, &FoldWindow) -> bool) -> Vec<Submission> {
        let closed = self.windows.extract_if(.., |(entity, ..), run| is_over(entity, run));
        let count = |Folded { count, first, last: (last, scope, draft) }| {
            let draft = Draft::with(draft, "count", count)
                .with("first_time", format_time(first))
                .with("last_time", format_time(last));
            Submission::event(&scope, draft)
        };
        closed.filter_map(|(_, run)| run.folded).map(count).collect()
    }
}

#[cfg(test)]
mod tests {
    use labtap_protocols::audit::EventCode;

    use super::*;

    fn counts(submissions: &[Submission]) -> Vec<(&str, Option<u64>)> {
        let drafts = submissions.iter().flat_map(Submission::drafts);
        drafts
            .map(|draft| {
                (draft.code.name(), draft.context.get("count").and_then(|count| count.as_u64()))
            })
            .collect()
    }

    #[test]
    fn fault_is_recorded_once_and_counted_until_its_link_recovers() {
        let mut folds = Folds::default();
        let now = Instant::now();
        let scope = Arc::new(crate::system::identity::scope("instrument", "a"));
        let mut admit = |rule, code| folds.admit(rule, scope.clone(), Draft::new(code), now);
        assert_eq!(
            counts(&admit(FoldRule::Fault, EventCode::LINK_FAILED)),
            [("LINK_FAILED", None)]
        );
        (0..5).for_each(|_| assert!(admit(FoldRule::Fault, EventCode::LINK_FAILED).is_empty()));
        assert_eq!(
            counts(&admit(FoldRule::Recovery, EventCode::LINK_OPENED)),
            [("LINK_FAILED", Some(5)), ("LINK_OPENED", None)]
        );
        assert_eq!(
            counts(&admit(FoldRule::Fault, EventCode::LINK_FAILED)),
            [("LINK_FAILED", None)]
        );
    }

    #[test]
    fn flood_of_routine_events_is_counted_when_its_minute_ends() {
        let mut folds = Folds::default();
        let now = Instant::now();
        let scope = Arc::new(crate::system::identity::scope("instrument", "a"));
        let admit = |_| {
            folds.admit(FoldRule::Routine, scope.clone(), Draft::new(EventCode::LINK_CLOSED), now)
        };
        assert_eq!((0..100).flat_map(admit).count(), 20);
        assert!(folds.take_due(Some(now)).is_empty());
        assert_eq!(counts(&folds.take_due(folds.deadline())), [("LINK_CLOSED", Some(80))]);
    }
}
