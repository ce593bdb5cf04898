//! `/health` and `/metrics`. They give only counts, and nothing from inside an event.

use std::time::Duration;

use labtap_common::lock;
use labtap_common::net::metrics::Metrics;
use serde_json::{Value, json};

use super::fleet::Fleet;
use crate::database::params;
use crate::database::time::now;
use crate::error::Error;
use crate::handle::Store;
use crate::monitoring::agents::AgentHealth;
use crate::monitoring::anomalies::AnomalyKind;

struct ServiceLevels {
    fleet: Fleet,
    events: u64,
    failed_writes: u64,
    successful_writes: u64,
    success_rate: f64,
    p95: Duration,
    backlog_age: i64,
    overdue_write_failures: i64,
    volume_drops: i64,
    unrecorded_archives: i64,
}

impl Store {
    /// Fails only if the database cannot be reached. If a service level is not met, the status is
    /// `degraded`.
    pub(crate) fn health(&self) -> Result<Value, Error> {
        let levels = self.levels()?;
        let fleet = &levels.fleet;
        let checks = [
            ("writeSuccessRate", levels.success_rate >= 0.999, json!(levels.success_rate)),
            (
                "writeP95Milliseconds",
                levels.p95 < Duration::from_millis(50),
                json!(levels.p95.as_secs_f64() * 1e3),
            ),
            ("backlogAgeSeconds", levels.backlog_age < 300, json!(levels.backlog_age)),
        ];
        let counts = [
            ("unreviewedWriteFailuresOver24Hours", levels.overdue_write_failures),
            ("openVolumeDrops", levels.volume_drops),
            ("archivesWithoutRecord", levels.unrecorded_archives),
            ("failedProofs", fleet.proof_failure.iter().count() as i64),
            (
                "failingDestinations",
                fleet.destinations.iter().filter(|to| to.error.is_some()).count() as i64,
            ),
        ];
        let checks: Vec<_> = checks
            .into_iter()
            .chain(counts.map(|(name, count)| (name, count == 0, json!(count))))
            .collect();
        let status = if checks.iter().all(|(_, is_met, _)| *is_met) { "ok" } else { "degraded" };
        let checks: Value = checks
            .into_iter()
            .map(|(name, is_met, value)| (name, json!({ "ok": is_met, "value": value })))
            .collect();
        Ok(json!({ "status": status, "checks": checks }))
    }

    pub(crate) fn metrics(&self) -> Result<String, Error> {
        let levels = self.levels()?;
        let mut out = Metrics::default();
        let Fleet { agents, destinations, last_checkpoint, proof_failure, open_anomalies, .. } =
            &levels.fleet;
        let results = [
            ([("result", "failure")], levels.failed_writes),
            ([("result", "success")], levels.successful_writes),
        ];
        out.many("store_writes_total", "Batches that this process tried to commit", results);
        out.one(
            "store_write_success_ratio",
            "Share of the latest 2,000 writes that succeeded",
            levels.success_rate,
        );
        out.one(
            "store_write_p95_seconds",
            "95th percentile of the latest 2,000 writes",
            levels.p95.as_secs_f64(),
        );
        out.one("store_events_total", "Events in all streams", levels.events);
        let states = [
            AgentHealth::Healthy,
            AgentHealth::Unhealthy,
            AgentHealth::Silent,
            AgentHealth::Retired,
            AgentHealth::NoHeartbeat,
        ];
        let counted = states.map(|state| {
            (
                [("state", state.as_str())],
                agents.iter().filter(|agent| agent.state == state).count(),
            )
        });
        out.many("store_agents", "Agents in each state", counted);
        out.one(
            "store_backlog_age_seconds",
            "The longest wait at any agent or destination",
            levels.backlog_age,
        );
        out.one("store_open_anomalies", "Anomalies that no one has signed off", open_anomalies);
        out.one(
            "store_overdue_write_failures",
            "Write failures that no one has signed off after 24 hours",
            levels.overdue_write_failures,
        );
        out.one(
            "store_open_volume_drops",
            "Sudden drops in volume that no one has signed off",
            levels.volume_drops,
        );
        out.one(
            "store_archives_without_record",
            "Archives that have no event",
            levels.unrecorded_archives,
        );
        out.one(
            "store_proof_failed",
            "1 if the store's last check of itself failed",
            u8::from(proof_failure.is_some()),
        );
        out.one(
            "store_last_checkpoint_timestamp_seconds",
            "Time of the last checkpoint, or 0 if there is none",
            last_checkpoint.map_or(0, |time| time.as_second()),
        );
        let each = |value: fn(&crate::forwarding::TargetStatus) -> u64| {
            destinations.iter().map(move |to| ([("destination", &*to.id)], value(to)))
        };
        out.many(
            "store_destination_up",
            "0 while the destination fails",
            each(|to| to.error.is_none().into()),
        );
        out.many(
            "store_destination_held",
            "1 while the destination refuses an event",
            each(|to| to.held.is_some().into()),
        );
        out.many(
            "store_destination_backlog_events",
            "Events that wait for the destination",
            each(|to| to.backlog),
        );
        Ok(out.0)
    }

    fn levels(&self) -> Result<ServiceLevels, Error> {
        let history = lock(&self.write_stats.0);
        let failed_writes = history.failures;
        let successful_writes = history.successes;
        let failures = history.recent.iter().filter(|(is_ok, _)| !is_ok).count();
        let mut times: Vec<_> = history.recent.iter().map(|(_, time)| *time).collect();
        drop(history);
        times.sort_unstable();
        let fleet = self.fleet()?;
        let agents = fleet
            .agents
            .iter()
            .filter(|agent| agent.state != AgentHealth::Retired)
            .map(|agent| agent.oldest_waiting_seconds.into());
        let backlog_age = agents
            .chain(fleet.destinations.iter().map(|to| to.oldest_waiting_seconds))
            .max()
            .unwrap_or(0);
        let open =
            "SELECT count(*) FROM anomalies WHERE kind = ?1 AND reviewed IS NULL AND happened < ?2";
        let unrecorded = "SELECT count(*) FROM archives a
            WHERE NOT EXISTS (SELECT 1 FROM events WHERE entity_id = a.id AND event || '' = 'AUDIT_ARCHIVE_EXECUTED')";
        self.database.read(|sql| {
            Ok(ServiceLevels {
                events: sql
                    .number("SELECT CAST(sum(seq) AS BIGINT) FROM streams", &[])?
                    .cast_unsigned(),
                success_rate: 1.0 - failures as f64 / times.len().max(1) as f64,
                p95: times.get(times.len() * 95 / 100).copied().unwrap_or_default(),
                overdue_write_failures: sql.number(
                    open,
                    params![AnomalyKind::WriteFailure.as_str(), now() - 86_400_000],
                )?,
                volume_drops: sql
                    .number(open, params![AnomalyKind::VolumeDrop.as_str(), i64::MAX])?,
                unrecorded_archives: sql.number(unrecorded, &[])?,
                fleet,
                failed_writes,
                successful_writes,
                backlog_age,
            })
        })
    }
}
