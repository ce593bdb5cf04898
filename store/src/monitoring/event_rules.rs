//! Finds anomalies in new events.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use labtap_protocols::audit::{Head, Seq, Severity};
use labtap_protocols::formats::StoredEvent;

use super::anomalies::{Anomaly, Deduplicate};
use super::closed_records;
use crate::database::cursors::{Cursor, StreamBacklog};
use crate::database::streams::EventRow;
use crate::database::time::{millis, timestamp};
use crate::database::{Sql, cursors, params};
use crate::error::Error;
use crate::handle::{Store, own_stream};
use crate::monitoring::anomalies::AnomalyKind;

const CURSOR_NAME: &str = "anomalies";

/// One scan of a stream covers at most `MAX_SPAN` seqs, and examines at most `MAX_EVENTS` events.
const MAX_SPAN: u64 = 20_000;
const MAX_EVENTS: usize = 200;

/// When this many subjects are being counted, all counts are reset.
const MAX_SUBJECTS: usize = 10_000;

const HOUR: Duration = Duration::from_hours(1);

/// For each kind of burst and each subject: the time and the count of each recent event.
#[derive(Default)]
pub(crate) struct EventRules(HashMap<(AnomalyKind, String), VecDeque<(i64, u64)>>);

impl EventRules {
    /// Examines new events. Returns true if more are waiting.
    pub(crate) fn scan(&mut self, store: &Store) -> Result<bool, Error> {
        let mut anomalies = Vec::new();
        let mut moved = Vec::new();
        let mut has_more = false;
        store.database.read(|sql| {
            for backlog in cursors::backlogs(sql, CURSOR_NAME)? {
                let Some(cursor) = self.scan_stream(store, sql, &backlog, &mut anomalies)? else {
                    continue;
                };
                has_more |= cursor.head != backlog.stream.head;
                moved.push(cursor);
                if anomalies.len() >= MAX_EVENTS {
                    has_more = true;
                    break;
                }
            }
            Ok(())
        })?;
        if !moved.is_empty() {
            store.write_audited(|sql| {
                anomalies.iter().try_for_each(|anomaly| store.raise(sql, anomaly))?;
                cursors::save(sql, CURSOR_NAME, &moved)
            })?;
        }
        Ok(has_more)
    }

    fn scan_stream(
        &mut self,
        store: &Store,
        sql: &mut dyn Sql,
        backlog: &StreamBacklog,
        found: &mut Vec<Anomaly>,
    ) -> Result<Option<Cursor>, Error> {
        let StreamBacklog { stream, after, .. } = backlog;
        let select = format!(
            "SELECT {} FROM events e WHERE stream = ?1 AND seq > ?2 AND seq <= ?3 AND flag IS NULL
             AND (severity >= {} OR mechanism = 'MANUAL') ORDER BY seq LIMIT {MAX_EVENTS}",
            EventRow::COLUMNS,
            Severity::Warning as i64
        );
        let end = stream.head.seq.min(Seq(after.0 + MAX_SPAN));
        let events = sql.all(&select, params![stream.number, *after, end], |row| {
            EventRow::read(stream.head.stream, row)
        })?;
        let end =
            events.last().filter(|_| events.len() == MAX_EVENTS).map_or(end, |last| last.head.seq);
        for EventRow { head, received, line } in events {
            let event = StoredEvent::new(line.unwrap_or_default(), head, timestamp(received));
            self.examine(store, sql, (&event, received), stream.owner == own_stream::OWNER, found)?;
        }
        let select = "SELECT seq, hash, received FROM events WHERE stream = ?1 AND seq > ?2 AND seq <= ?3 ORDER BY seq DESC LIMIT 1";
        sql.one(select, params![stream.number, *after, end], |row| {
            Ok(Cursor {
                head: Head { seq: row.seq(0)?, hash: row.hash(1)?, ..stream.head },
                received: row.integer(2)?,
            })
        })
    }

    fn examine(
        &mut self,
        store: &Store,
        sql: &mut dyn Sql,
        (event, received): (&StoredEvent, i64),
        is_own: bool,
        found: &mut Vec<Anomaly>,
    ) -> Result<(), Error> {
        let rules = &store.settings.anomalies;
        let text = |key| event.text(key).unwrap_or("unknown");
        let code = text("event");
        let user = text("user_id");
        let window = rules.burst_window.0;
        let place = if is_own {
            "the store".into()
        } else {
            format!("{} at {}", text("workstation_id"), text("site_id"))
        };
        let entity = format!("{} {} on {place}", text("entity_type"), text("entity_id"));
        let reason = event.text("reason").unwrap_or(code);
        let mut raise = |kind, subject: &str, deduplicate, detail: String| {
            let happened = event.time.as_millisecond();
            let event_id = event.text("id").map(Into::into);
            found.push(Anomaly {
                kind,
                subject: subject.into(),
                deduplicate,
                happened,
                detail,
                event_id,
            });
        };
        let once = || Deduplicate::ByEpisode(text("id").into());
        match code {
            "AUDIT_WRITE_FAILED" => {
                raise(AnomalyKind::WriteFailure, &entity, once(), reason.into())
            }
            "AUDIT_FORK_DETECTED" | "AGENT_STREAM_FORKED" => {
                raise(AnomalyKind::Fork, &entity, once(), reason.into())
            }
            "AUDIT_CHECKSUM_FAILED" => raise(
                AnomalyKind::Tampering,
                &entity,
                Deduplicate::Within(24 * HOUR),
                reason.into(),
            ),
            "AUDIT_DELIVERY_HELD" => raise(
                AnomalyKind::DeliveryHeld,
                &entity,
                Deduplicate::ByEpisode(event.context("event_hash").to_string()),
                reason.into(),
            ),
            "AUDIT_DELIVERY_FAILED" if is_own => raise(
                AnomalyKind::DeliveryFailed,
                &entity,
                Deduplicate::Within(HOUR),
                reason.into(),
            ),
            _ => {}
        }

        let is_manual = text("mechanism") == "MANUAL";
        let is_refused = ["AUTH_LOGIN_FAILED", "AUTHORIZATION_FAILED"].contains(&code);
        let is_access = is_manual
            && !is_refused
            && ["READ", "EXPORT"].contains(&text("activity"))
            && code != "EXPORT_JOB_FINISHED";
        let is_error =
            text("severity").parse().is_ok_and(|severity: Severity| severity >= Severity::Error);
        let source =
            if is_own { format!("the store, from {}", text("ip_address")) } else { place.clone() };
        let person = format!("{user} on {place}");
        for (applies, kind, subject, limit, what) in [
            (is_error, AnomalyKind::ErrorBurst, &entity, rules.error_burst, "errors"),
            (
                is_refused,
                AnomalyKind::LogonBurst,
                &source,
                rules.logon_burst,
                "failed logons or refusals",
            ),
            (
                is_access,
                AnomalyKind::HighVolumeAccess,
                &person,
                rules.access_burst,
                "reads and exports",
            ),
        ] {
            if applies && let Some(count) = self.count(kind, subject, event, limit, window) {
                raise(
                    kind,
                    subject,
                    Deduplicate::Within(HOUR),
                    format!("{count} {what} within {} s", window.as_secs()),
                );
            }
        }
        if is_access && rules.is_out_of_hours(event.time) {
            raise(
                AnomalyKind::OutOfHoursAccess,
                &person,
                Deduplicate::Within(10 * HOUR),
                format!("{code} outside working hours"),
            );
        }
        if is_manual
            && let Some(record) = closed_records::first_closed_record(sql, event, received)?
        {
            raise(
                AnomalyKind::ClosedRecordAccess,
                &format!("{record}, by {user}"),
                Deduplicate::Within(HOUR),
                format!("{code} on {place}"),
            );
        }
        Ok(())
    }

    /// Counts this event. If the count within the window reaches `limit`, returns it and starts
    /// again. A limit of 0 turns the rule off.
    fn count(
        &mut self,
        kind: AnomalyKind,
        subject: &str,
        event: &StoredEvent,
        limit: u64,
        window: Duration,
    ) -> Option<u64> {
        if self.0.len() >= MAX_SUBJECTS {
            self.0.clear();
        }
        let recent = self.0.entry((kind, subject.into())).or_default();
        let time = event.time.as_millisecond();
        recent.retain(|(earlier, _)| (time - earlier).abs() <= millis(window));
        // An event with a `count` stands for that many repeats.
        recent.push_back((
            time,
            event.context("count").as_u64().unwrap_or(1).clamp(1, u32::MAX.into()),
        ));
        let count = recent.iter().map(|(_, weight)| weight).sum();
        if count >= limit {
            recent.clear();
        }
        Some(count).filter(|count| (1..=*count).contains(&limit))
    }
}
