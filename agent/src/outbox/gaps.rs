//! Counts what could not be stored, until it can be reported.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use labtap_protocols::audit::{Draft, EventCode, Scope, format_time};

use super::Submission;

/// Past this many entities, the rest are counted in one shared gap.
const MAX_GAPS: usize = 1024;

#[derive(Default)]
pub(super) struct Gaps(BTreeMap<String, Gap>);

struct Gap {
    scope: Arc<Scope>,
    first: Timestamp,
    last: Timestamp,
    commits: u64,
    events: usize,
    bytes: usize,
    cause: String,
}

impl Gaps {
    pub(super) fn add(&mut self, failed: &Submission, cause: &str) {
        let Submission { scope, time, .. } = failed;
        let entity = if self.0.len() < MAX_GAPS { &scope.entity_id[..] } else { "" };
        let new = || Gap {
            scope: scope.clone(),
            first: *time,
            last: *time,
            commits: 0,
            events: 0,
            bytes: 0,
            cause: cause.into(),
        };
        let gap = self.0.entry(entity.into()).or_insert_with(new);
        gap.last = *time;
        gap.commits += 1;
        gap.events += failed.drafts().count();
        gap.bytes += failed.traffic_bytes();
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn reports(&self) -> Vec<Submission> {
        let report = |gap: &Gap| {
            let draft = Draft::new(EventCode::AUDIT_WRITE_FAILED)
                .because(&gap.cause)
                .with("first_time", format_time(gap.first))
                .with("last_time", format_time(gap.last))
                .with("count", gap.commits)
                .with("events", gap.events)
                .with("bytes", gap.bytes);
            Submission::event(&gap.scope, draft)
        };
        self.0.values().map(report).collect()
    }

    /// Takes back gaps whose report failed. They are older than any added since, so their cause is
    /// kept.
    pub(super) fn restore(&mut self, older: Self) {
        for (entity, mut gap) in older.0 {
            if let Some(newer) = self.0.remove(&entity) {
                gap.last = newer.last;
                gap.commits += newer.commits;
                gap.events += newer.events;
                gap.bytes += newer.bytes;
            }
            self.0.insert(entity, gap);
        }
    }
}
