//! Retention and the quota: removes the oldest delivered data, a bounded step at a time.

use std::time::Duration;

use labtap_protocols::audit::{Draft, EventCode, Hash, Severity};
use rusqlite::{Connection, OptionalExtension, params};

use super::custody::PayloadCustody;
use super::positions::Positions;
use super::{OutboxDb, Submission, payloads};
use crate::Error;

/// The note that holds the last position removed.
pub(super) const PRUNED_THROUGH: &str = "outbox.pruned_through";

/// Commits wait while a step runs, so a step removes no more than this.
const MAX_ROWS: usize = 4000;
const MAX_BYTES: u64 = 4 << 20;

/// A step must free at least this much. Otherwise the event that reports the step would itself be
/// pruned and reported, without end.
const MIN_QUOTA_BYTES: u64 = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PruneReason {
    Age,
    /// The outbox is near this many bytes: its quota, or less if the disk has less room.
    Space {
        limit: u64,
    },
}

/// A row that may be removed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    tick: u64,
    is_payload: bool,
    id: u64,
    bytes: u64,
}

impl OutboxDb {
    /// Runs one step. Returns true if it removed anything.
    pub(crate) fn prune(&mut self, reason: PruneReason) -> Result<bool, Error> {
        let positions = Positions::read(&self.reader.connection)?;
        let rows = self.choose(&positions, reason)?;
        let bytes: u64 = rows.iter().map(|row| row.bytes).sum();
        if rows.is_empty() || reason != PruneReason::Age && bytes < MIN_QUOTA_BYTES {
            return Ok(false);
        }
        let (payloads, events): (Vec<_>, Vec<_>) = rows.iter().partition(|row| row.is_payload);
        let through = events.last().map(|row: &&Candidate| row.id);
        let last = through.and_then(|through| {
            Some(
                positions
                    .streams
                    .iter()
                    .find(|range| range.last >= through)?
                    .head(through, Hash::ZERO),
            )
        });
        let draft = Draft::new(EventCode::AUDIT_OUTBOX_PRUNED)
            .with("events", events.len())
            .with("payloads", payloads.len())
            .with("bytes", bytes)
            .with("through_stream", last.map(|last| last.stream.to_string()))
            .with("through_seq", last.map(|last| last.seq.0));
        let draft = match reason {
            PruneReason::Age => {
                draft.with("cause", "retention").because("delivered data passed its retention")
            }
            PruneReason::Space { limit } => {
                let cause = if limit < self.policy.retention.quota.0 {
                    "the disk was nearly full"
                } else {
                    "the outbox neared its quota"
                };
                draft
                    .with("cause", "quota")
                    .because(format!("{cause}, so the oldest delivered data was removed early"))
                    .severity(Severity::Warning)
            }
        };
        let mut report = Submission::event(&self.scope, draft);
        // Expired patient data is overwritten, not just unlinked.
        self.reader.connection.pragma_update(None, "secure_delete", !payloads.is_empty())?;
        let pruned = self.write(|transaction| {
            for table in ["payloads", "listed_payloads"] {
                let mut delete =
                    transaction.sql.prepare(&format!("DELETE FROM {table} WHERE id = ?1"))?;
                payloads.iter().try_for_each(|row| delete.execute([row.id]).map(drop))?;
            }
            transaction.note(payloads::LAST_ID, Some(&transaction.last_payload_id.to_string()))?;
            if let Some(through) = through {
                transaction.sql.execute("DELETE FROM events WHERE position <= ?1", [through])?;
                transaction.note(PRUNED_THROUGH, Some(&through.to_string()))?;
            }
            transaction.submit(&mut report)
        });
        self.reader.connection.pragma_update(None, "secure_delete", false)?;
        pruned.map(|()| true)
    }

    /// The rows of one step, oldest first.
    fn choose(&self, positions: &Positions, reason: PruneReason) -> Result<Vec<Candidate>, Error> {
        let sql = &self.reader.connection;
        let retention = self.policy.retention;
        let delivered = self.delivered(positions);
        let first_undelivered =
            "SELECT payload FROM events WHERE position > ?1 AND payload IS NOT NULL LIMIT 1";
        let first_undelivered: Option<u64> =
            sql.query_row(first_undelivered, [delivered], |row| row.get(0)).optional()?;
        let carried = positions.moving.as_ref().and_then(|moving| moving.carried.payload);
        let first_undelivered =
            first_undelivered.into_iter().chain(carried).fold(i64::MAX.unsigned_abs(), u64::min);

        let now = self.clock.tick();
        let expired = |keep: Duration| {
            move |tick: u64| {
                reason != PruneReason::Age
                    || u128::from(now.saturating_sub(tick)) >= keep.as_millis()
            }
        };
        let events = "SELECT tick, 0, position, length(line) FROM events WHERE position < ?1";
        // Keep the last delivered event, because a fork may still end the stream there.
        let mut rows = oldest(sql, events, delivered, expired(retention.keep_delivered.0))?;
        let of_custody = |custody: PayloadCustody| {
            let only_copy = custody as u8;
            format!(
                "id IN (SELECT id FROM payloads_in_order WHERE only_copy = {only_copy} AND id < ?1 LIMIT {MAX_ROWS})"
            )
        };
        let kinds = match reason {
            PruneReason::Age => vec!["id < ?1".into()],
            PruneReason::Space { .. } if self.forwards() => vec![
                of_custody(PayloadCustody::Copy),
                of_custody(PayloadCustody::OnlyCopyUntilForwarded),
            ],
            PruneReason::Space { .. } => vec![of_custody(PayloadCustody::Copy)],
        };
        for kind in kinds {
            let payloads = format!("SELECT tick, 1, id, length(bytes) FROM payloads WHERE {kind}");
            rows.extend(oldest(
                sql,
                &payloads,
                first_undelivered,
                expired(retention.keep_payloads.0),
            )?);
        }
        rows.sort_unstable();
        rows.truncate(MAX_ROWS);
        let mut room = match reason {
            PruneReason::Age => MAX_BYTES,
            PruneReason::Space { limit } => MAX_BYTES.min(limit / 10),
        };
        rows.retain(|row| {
            let fits = room > 0;
            room = room.saturating_sub(row.bytes);
            fits
        });
        // Do not prune exactly up to the start of a stream. A store that had lost everything would
        // accept that stream, and no one would learn that the earlier streams were gone.
        while let Some(last) = rows.iter().rposition(|row| !row.is_payload)
            && positions.streams.iter().any(|range| range.last == rows[last].id)
        {
            rows.remove(last);
        }
        Ok(rows)
    }
}

fn oldest(
    sql: &Connection,
    select: &str,
    before: u64,
    is_expired: impl Fn(u64) -> bool,
) -> Result<Vec<Candidate>, Error> {
    let mut select = sql.prepare(select)?;
    let rows = select.query_map(params![before], |row| {
        Ok(Candidate {
            tick: row.get(0)?,
            is_payload: row.get(1)?,
            id: row.get(2)?,
            bytes: row.get(3)?,
        })
    })?;
    let expired =
        rows.take(MAX_ROWS).take_while(|row| row.as_ref().map_or(true, |row| is_expired(row.tick)));
    Ok(expired.collect::<Result<_, _>>()?)
}
