//! Records refused requests. Anyone on the network can cause any number of them, so a series of the
//! same refusal is folded into a count.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use labtap_common::lock;
use labtap_protocols::audit::{Draft, EventCode};

use super::Store;
use super::actor::Actor;
use crate::error::Error;

/// The first refusals of a series, up to this number, each get their own event.
const MAX_SEPARATE_EVENTS: u64 = 20;

/// A series' count is recorded this often. A series ends after a period with nothing to record.
const PERIOD: Duration = Duration::from_mins(10);

/// With this many series open, new refusals are grouped by cause only, and not by caller and route.
const MAX_SERIES: usize = 256;

#[derive(Default)]
pub(crate) struct RefusalCounts(Mutex<HashMap<String, RefusalSeries>>);

struct RefusalSeries {
    actor: Actor,
    draft: Draft,
    seen: u64,
    unrecorded: u64,
    due: Instant,
}

impl Store {
    pub(crate) fn record_refusal(
        &self,
        actor: &Actor,
        code: EventCode,
        flow: &'static str,
        cause: &'static str,
    ) -> Result<(), Error> {
        let draft =
            Draft::new(code).with("auth_flow", flow).with("failure_reason", cause).because(cause);
        let actor = Actor { name: actor.name.clone().or(Some("UNKNOWN".into())), ..actor.clone() };
        let mut all_series = lock(&self.refusals.0);
        let key = format!("{cause} {:?}", [&actor.name, &actor.address, &actor.route]);
        let (key, series_actor) =
            match all_series.len() < MAX_SERIES || all_series.contains_key(&key) {
                true => (key, actor.clone()),
                false => (cause.into(), Actor::local("UNKNOWN".into())),
            };
        let due = Instant::now() + PERIOD;
        let series = all_series.entry(key).or_insert(RefusalSeries {
            actor: series_actor,
            draft: draft.clone(),
            seen: 0,
            unrecorded: 0,
            due,
        });
        series.seen += 1;
        if series.seen > MAX_SEPARATE_EVENTS {
            series.unrecorded += 1;
            return Ok(());
        }
        drop(all_series);
        self.record(&actor, ("user", actor.name()), draft)
    }

    /// Records the counts that are due. If the store is stopping, records all of them.
    pub(crate) fn flush_refusal_counts(&self, is_stopping: bool) -> Result<(), Error> {
        let now = Instant::now();
        let mut counts = Vec::new();
        lock(&self.refusals.0).retain(|key, series| {
            let is_due = is_stopping || series.due <= now;
            if is_due && series.unrecorded > 0 {
                counts.push((
                    key.clone(),
                    series.actor.clone(),
                    series.draft.clone(),
                    series.unrecorded,
                ));
            }
            !is_due || series.unrecorded > 0
        });
        counts.into_iter().try_for_each(|(key, actor, draft, count)| {
            self.record(&actor, ("user", actor.name()), draft.with("count", count))?;
            if let Some(series) = lock(&self.refusals.0).get_mut(&key) {
                series.unrecorded = series.unrecorded.saturating_sub(count);
                series.due = now + PERIOD;
            }
            Ok(())
        })
    }
}
