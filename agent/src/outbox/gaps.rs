//! Counts what could not be stored, until it can be reported.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use labtap_protocols::audit::{Draft, EventCode, Scope, format_time};
use labtap_protocols::instrument::session::{Entry, UnfinishedId};
use serde::{Deserialize, Serialize};

use super::Submission;

/// Past this many, further gaps are counted together.
const MAX_GAPS: usize = 1024;

/// A time in which some of one entity's data was not stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Gap {
    pub(crate) kind: GapKind,
    pub(crate) scope: Arc<Scope>,
    pub(crate) reason: String,
    pub(crate) first: Timestamp,
    pub(crate) last: Timestamp,
    pub(crate) commits: u64,
    pub(crate) events: usize,
    pub(crate) bytes: usize,
    /// More may be missing than is counted.
    pub(crate) is_end_unknown: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum GapKind {
    WriteFailed,
    /// The disk was too slow for the traffic, and there was no memory to wait in.
    Overload,
    NoRoom,
    /// A link has passed its limit for noise.
    Noise,
    /// The rest of a message that is over the size limit.
    TooLarge,
    /// The agent ended, and some of the traffic may not have reached the disk.
    AgentStopped,
}

impl Gap {
    /// A gap that has nothing counted in it yet.
    pub(crate) fn new(kind: GapKind, scope: &Arc<Scope>, reason: &str, first: Timestamp) -> Self {
        Self {
            kind,
            scope: scope.clone(),
            reason: reason.into(),
            first,
            last: Timestamp::now(),
            commits: 0,
            events: 0,
            bytes: 0,
            is_end_unknown: false,
        }
    }

    /// A gap from `first` until now, of which nothing could be counted.
    pub(crate) fn unknown(scope: &Arc<Scope>, reason: &str, first: Timestamp) -> Self {
        Self { is_end_unknown: true, ..Self::new(GapKind::AgentStopped, scope, reason, first) }
    }

    pub(crate) fn of(failed: &Submission, kind: GapKind, reason: &str) -> Self {
        let gap = Self::new(kind, &failed.scope, reason, failed.time);
        Self { commits: 1, events: failed.drafts().count(), bytes: failed.traffic_bytes(), ..gap }
    }

    pub(crate) fn to_draft(&self) -> Draft {
        Draft::new(EventCode::AUDIT_WRITE_FAILED)
            .because(&self.reason)
            .with("cause", serde_json::json!(self.kind))
            .with("first_time", format_time(self.first))
            .with("last_time", format_time(self.last))
            .with("count", self.commits)
            .with("events", self.events)
            .with("bytes", self.bytes)
            .with("end_unknown", self.is_end_unknown.then_some(true))
    }

    /// Adds a later gap. The first reason is kept.
    fn merge(&mut self, later: &Self) {
        self.first = self.first.min(later.first);
        self.last = self.last.max(later.last);
        self.commits += later.commits;
        self.events += later.events;
        self.bytes += later.bytes;
        self.is_end_unknown |= later.is_end_unknown;
    }
}

impl GapKind {
    /// The least time between two reports for one entity. The outbox goes on working during some
    /// kinds of gap, and their reports must not fill it.
    fn report_period(self) -> Duration {
        match self {
            Self::WriteFailed | Self::TooLarge | Self::AgentStopped => Duration::ZERO,
            Self::Overload => Duration::from_secs(1),
            Self::NoRoom | Self::Noise => Duration::from_mins(1),
        }
    }
}

/// How much of each unfinished message is in a gap already. The message's event has those bytes
/// again, and they must not count twice if that fails too.
#[derive(Default)]
pub(super) struct CountedStarts(HashMap<(String, UnfinishedId), usize>);

impl CountedStarts {
    /// Returns how many of a failed submission's bytes were counted before.
    pub(super) fn update(&mut self, failed: &Submission) -> usize {
        // A message whose event was stored after all stays listed until then.
        if self.0.len() >= MAX_GAPS {
            self.0.clear();
        }
        let key = |message: &UnfinishedId| (failed.scope.session_id.clone(), *message);
        let mut repeated = 0;
        for entry in &failed.entries {
            match entry {
                Entry::SaveUnfinished { message, text } => {
                    *self.0.entry(key(message)).or_default() += text.len();
                }
                Entry::DropUnfinished { message } => {
                    repeated += self.0.remove(&key(message)).unwrap_or(0);
                }
                Entry::Event(_) => {}
            }
        }
        repeated
    }
}

/// The gaps that are in no event yet, by entity and kind.
#[derive(Default)]
pub(super) struct Gaps(BTreeMap<(String, String, GapKind), GapSlot>);

struct GapSlot {
    /// The gap whose report is being committed.
    reporting: Option<Gap>,
    waiting: Option<Gap>,
    not_before: Instant,
}

impl Gaps {
    /// Returns true if no gap of this entity and kind was waiting.
    pub(super) fn add(&mut self, gap: Gap) -> bool {
        let mut key = (gap.scope.entity_type.clone(), gap.scope.entity_id.clone(), gap.kind);
        if self.0.len() >= MAX_GAPS && !self.0.contains_key(&key) {
            key = (String::new(), String::new(), gap.kind);
        }
        let empty = || GapSlot { reporting: None, waiting: None, not_before: Instant::now() };
        match &mut self.0.entry(key).or_insert_with(empty).waiting {
            Some(waiting) => {
                waiting.merge(&gap);
                false
            }
            waiting => waiting.replace(gap).is_none(),
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Gap> {
        self.0.values().flat_map(|slot| [&slot.reporting, &slot.waiting]).flatten()
    }

    pub(super) fn next_report(&self) -> Option<Instant> {
        self.0.values().filter(|slot| slot.waiting.is_some()).map(|slot| slot.not_before).min()
    }

    /// Starts to report the gaps that are due, and those that `is_urgent` picks.
    pub(super) fn begin_report(
        &mut self,
        now: Instant,
        is_urgent: impl Fn(&Gap) -> bool,
    ) -> Vec<Submission> {
        self.0.retain(|_, slot| slot.waiting.is_some() || now < slot.not_before);
        let reports = self.0.values_mut().filter_map(|slot| {
            slot.reporting = slot.waiting.take_if(|gap| slot.not_before <= now || is_urgent(gap));
            slot.reporting.as_ref().map(|gap| Submission::event(&gap.scope, gap.to_draft()))
        });
        reports.collect()
    }

    /// Returns true if any gap was being reported.
    pub(super) fn confirm_report(&mut self, now: Instant) -> bool {
        let mut has_reported = false;
        for slot in self.0.values_mut() {
            if let Some(gap) = slot.reporting.take() {
                slot.not_before = now + gap.kind.report_period();
                has_reported = true;
            }
        }
        has_reported
    }

    pub(super) fn undo_report(&mut self) {
        for slot in self.0.values_mut() {
            if let Some(mut gap) = slot.reporting.take() {
                slot.waiting.iter().for_each(|later| gap.merge(later));
                slot.waiting = Some(gap);
            }
        }
    }
}
