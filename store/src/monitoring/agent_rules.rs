//! Finds anomalies in agents' status: silence, an old backlog, or a drop in volume.

use std::time::{Duration, Instant};

use super::agents::AgentStatus;
use super::anomalies::{Anomaly, Deduplicate};
use crate::database::time::{millis, now};
use crate::database::{Sql, params};
use crate::error::Error;
use crate::handle::Store;
use crate::monitoring::agents::AgentHealth;
use crate::monitoring::anomalies::AnomalyKind;
use crate::proof::ProofStatus;

/// Volume has dropped if it is under a fifth of the usual number of events. The rule applies only
/// if the usual number is at least this.
const MIN_USUAL_EVENTS: i64 = 50;

const DAY: i64 = 86_400_000;

pub(crate) struct AgentRules {
    started: Instant,
    volume_due: Instant,
}

impl AgentRules {
    pub(crate) fn new() -> Self {
        Self { started: Instant::now(), volume_due: Instant::now() }
    }

    pub(crate) fn check(&mut self, store: &Store) -> Result<(), Error> {
        let rules = &store.settings.anomalies;
        let counts_volume = self.volume_due <= Instant::now();
        // After the store starts, give agents time to reconnect before calling them silent.
        let has_run_long_enough =
            self.started.elapsed() >= rules.silent_after.0.min(Duration::from_secs(90));
        let new = store.database.read(|sql| {
            let mut new = Vec::new();
            for agent in store.agents(sql, &ProofStatus::default())? {
                let heard = agent.last_heard;
                let waited = u64::from(agent.oldest_waiting_seconds);
                let is_heard =
                    [AgentHealth::Healthy, AgentHealth::Unhealthy].contains(&agent.state);
                let silent =
                    (agent.state == AgentHealth::Silent && has_run_long_enough).then(|| {
                        (
                            AnomalyKind::SilentAgent,
                            Deduplicate::ByEpisode(heard.to_string()),
                            format!("last heard at {heard:.0}"),
                        )
                    });
                let late = (is_heard && waited > rules.max_backlog_age.0.as_secs()).then(|| {
                    (
                        AnomalyKind::OldBacklog,
                        Deduplicate::Within(Duration::from_hours(6)),
                        format!("the oldest of {} events has waited {waited} s", agent.backlog),
                    )
                });
                let window = rules.volume_window.0;
                let dropped = (is_heard && counts_volume)
                    .then(|| drop_in_volume(sql, &agent, millis(window)))
                    .transpose()?
                    .flatten();
                for (kind, deduplicate, detail) in [
                    silent,
                    late,
                    dropped.map(|detail| {
                        (AnomalyKind::VolumeDrop, Deduplicate::Within(2 * window), detail)
                    }),
                ]
                .into_iter()
                .flatten()
                {
                    let subject = format!(
                        "agent {} ({} at {})",
                        agent.name, agent.workstation_id, agent.site_id
                    );
                    let anomaly = Anomaly {
                        kind,
                        subject,
                        deduplicate,
                        happened: now(),
                        detail,
                        event_id: None,
                    };
                    if !anomaly.is_duplicate(sql)? {
                        new.push(anomaly);
                    }
                }
            }
            Ok(new)
        })?;
        if counts_volume {
            self.volume_due = Instant::now() + rules.volume_window.0 / 12;
        }
        new.iter().try_for_each(|anomaly| store.write_audited(|sql| store.raise(sql, anomaly)))
    }
}

/// Describes the drop in an agent's volume, if there is one. The usual volume is the lowest count
/// among the previous window, the same window a day ago, and the same window a week ago. So the
/// normal end of a shift is not reported.
fn drop_in_volume(
    sql: &mut dyn Sql,
    agent: &AgentStatus,
    window: i64,
) -> Result<Option<String>, Error> {
    let machine = &agent.machine_id;
    let now = now();
    let first = sql.one(
        "SELECT time FROM events WHERE machine_id = ?1 ORDER BY time LIMIT 1",
        params![machine],
        |row| row.integer(0),
    )?;
    let mut count = |ago: i64| {
        let select =
            "SELECT count(*) FROM events WHERE machine_id = ?1 AND time > ?2 AND time <= ?3";
        // Use the agent's clock, because its events' times come from that clock.
        let end = now - ago + 1000 * agent.clock_skew_seconds.unwrap_or(0);
        sql.number(select, params![machine, end - window, end])
    };
    let latest = count(0)?;
    let mut usual = count(window)?;
    for ago in [DAY, 7 * DAY]
        .into_iter()
        .filter(|ago| first.is_some_and(|first| first <= now - ago - window))
    {
        usual = if usual >= MIN_USUAL_EVENTS { usual.min(count(ago)?) } else { usual };
    }
    let has_dropped = usual >= MIN_USUAL_EVENTS && latest < usual / 5;
    Ok(has_dropped.then(|| {
        format!("{latest} events in the last {} s, where {usual} or more are usual", window / 1000)
    }))
}
