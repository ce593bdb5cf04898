//! Estimates how many days are left until the outbox is full of what it may not remove.
//!
//! It reads a sample of the payloads, and keeps no state. So it costs the writer nothing, and works
//! on a stopped agent's outbox too.

use std::ops::RangeInclusive;
use std::time::Duration;

use rusqlite::OptionalExtension;

use super::custody::PayloadCustody;
use super::file::PAGE_BYTES;
use super::reserve::{EVENT_BYTES, reserve_start};
use super::{OutboxClock, Reader};
use crate::Error;
use crate::config::OutboxSettings;

const DAY: Duration = Duration::from_hours(24);

/// The rate is that of the last week, so that it includes a weekend.
const LONGEST_PERIOD: Duration = Duration::from_hours(7 * 24);

/// A younger outbox counts as this old, and a younger backlog does not count at all.
const SHORTEST_PERIOD: Duration = Duration::from_hours(1);

const SAMPLES: u64 = 128;

/// The events that some destination lacks.
#[derive(Clone, Copy)]
pub(crate) struct Backlog {
    pub(crate) events: u64,
    pub(crate) waited: Duration,
    /// True if there is no destination.
    pub(crate) is_permanent: bool,
}

impl Reader {
    /// `None` if the outbox never fills at the present rate.
    pub(crate) fn days_left(
        &self,
        retention: OutboxSettings,
        backlog: Backlog,
        clock: OutboxClock,
    ) -> Result<Option<u64>, Error> {
        let _snapshot = self.connection.unchecked_transaction()?;
        let now = clock.tick();
        let ago = |time: Duration| now.saturating_sub(time.as_millis() as u64);
        let backlog = Some(backlog)
            .filter(|backlog| backlog.is_permanent || backlog.waited >= SHORTEST_PERIOD);
        let undelivered_since = backlog.map_or(u64::MAX, |backlog| ago(backlog.waited));
        let period = backlog.map_or(LONGEST_PERIOD, |backlog| backlog.waited.min(LONGEST_PERIOD));

        let bounds = "SELECT coalesce((SELECT min(id) FROM payloads), 1), coalesce((SELECT max(id) FROM payloads), 0)";
        let (oldest, newest) =
            self.connection.query_row(bounds, [], |row| Ok((row.get(0)?, row.get(1)?)))?;
        let recent = self.first_payload_since(ago(period), oldest..=newest)?;
        let recent_bytes = self.kept_bytes(recent..=newest, undelivered_since)?;
        let older_bytes = self.kept_bytes(oldest..=recent - 1, undelivered_since)?;
        let age = self.payload_tick_from(oldest)?.map_or(0, |tick| now.saturating_sub(tick));
        let in_days = |time: Duration| time.max(SHORTEST_PERIOD).div_duration_f64(DAY);
        let mut kept = older_bytes + recent_bytes;
        let mut per_day = recent_bytes / in_days(period.min(Duration::from_millis(age)));
        if let Some(Backlog { events, waited, .. }) = backlog {
            let bytes = events as f64 * EVENT_BYTES as f64;
            kept += bytes;
            per_day += bytes / in_days(waited);
        }

        let room = reserve_start(retention.quota.0.min(self.disk_limit())) as f64;
        let expires_in_time = backlog.is_none()
            && per_day * retention.keep_payloads.0.div_duration_f64(DAY) < room
            && kept < room;
        Ok((per_day > 0.0 && !expires_in_time).then(|| ((room - kept) / per_day) as u64))
    }

    /// The first id in `ids` from which all payloads are no older than `tick`.
    fn first_payload_since(&self, tick: u64, ids: RangeInclusive<u64>) -> Result<u64, Error> {
        let (mut low, mut high) = (*ids.start(), ids.end() + 1);
        while low < high {
            let middle = low.midpoint(high);
            match self.payload_tick_from(middle)? {
                Some(found) if found < tick => low = middle + 1,
                _ => high = middle,
            }
        }
        Ok(low.max(1))
    }

    fn payload_tick_from(&self, id: u64) -> Result<Option<u64>, Error> {
        let mut select =
            self.connection.prepare_cached("SELECT tick FROM payloads WHERE id >= ?1 LIMIT 1")?;
        Ok(select.query_row([id], |row| row.get(0)).optional()?)
    }

    /// About how much room is taken by those of the payloads that may not be removed.
    fn kept_bytes(&self, ids: RangeInclusive<u64>, undelivered_since: u64) -> Result<f64, Error> {
        let mut select = self
            .connection
            .prepare_cached("SELECT tick, only_copy, length(bytes) FROM payloads WHERE id = ?1")?;
        let count = (ids.end() + 1).saturating_sub(*ids.start());
        let samples = count.min(SAMPLES);
        // One from anywhere in each stretch, because two links may take turns.
        let mut random = fastrand::Rng::with_seed(0);
        let mut bytes = 0.0;
        for sample in 0..samples {
            let stretch = count * sample / samples..count * (sample + 1) / samples;
            let id = ids.start() + random.u64(stretch.clone());
            let row = select.query_row([id], |row| {
                Ok((row.get::<_, u64>(0)?, row.get::<_, u8>(1)?, row.get(2)?))
            });
            if let Some((tick, custody, length)) = row.optional()?
                && (custody == PayloadCustody::OnlyCopy as u8 || tick >= undelivered_since)
            {
                bytes += (row_bytes(length) * (stretch.end - stretch.start) as usize) as f64;
            }
        }
        Ok(bytes)
    }
}

/// The room that a payload takes, with its other columns and its row in the list. Small rows do not
/// fill their page.
fn row_bytes(length: usize) -> usize {
    const OTHER_COLUMNS: usize = 50;
    let row = length + OTHER_COLUMNS;
    OTHER_COLUMNS + PAGE_BYTES.checked_div(PAGE_BYTES / row).unwrap_or(row)
}
