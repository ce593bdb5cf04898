//! The store's background tasks: forwarding, anomaly rules, checkpoints and verification. If
//! several processes share a database, only the leader runs them.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use labtap_common::lock;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::database::time::{millis, now};
use crate::error::Error;
use crate::forwarding;
use crate::handle::Store;
use crate::handle::actor::Actor;
use crate::monitoring::agent_rules::AgentRules;
use crate::monitoring::event_rules::EventRules;
use crate::proof::ProofStatus;

/// How often a process checks whether it is the leader.
const ELECTION_INTERVAL: Duration = Duration::from_secs(2);

/// A failed task is tried again after this delay, or after its period if that is shorter.
const RETRY_DELAY: Duration = Duration::from_mins(1);

/// When the store stops, it signs a last checkpoint only if at most this many events need checking.
const MAX_UNSIGNED_AT_STOP: u64 = 200_000;

/// Runs the background tasks whenever this process is the leader. Returns only if one of them ends
/// unexpectedly.
pub(crate) async fn run(store: Arc<Store>) {
    let mut tasks = JoinSet::new();
    let mut leadership = None::<CancellationToken>;
    loop {
        let leads = store.run_blocking(|store| {
            store.flush_refusal_counts(false).unwrap_or_else(|error| tracing::warn!("{error}"));
            store.database.try_lead().unwrap_or(false)
        });
        let leads = leads.await;
        if leads && leadership.is_none() {
            let stop = CancellationToken::new();
            match start_tasks(&store, &mut tasks, &stop).await {
                Ok(()) => leadership = Some(stop),
                Err(error) => tracing::warn!("cannot start the store's background tasks: {error}"),
            }
        } else if let Some(stop) = leadership.take_if(|_| !leads) {
            stop.cancel();
            std::mem::take(&mut tasks).join_all().await;
        }
        tokio::select! {
            Some(_) = tasks.join_next() => return,
            () = sleep(ELECTION_INTERVAL) => {}
        }
    }
}

/// Runs when the store stops. Records the refusal counts that are still in memory, and signs a last
/// checkpoint.
pub(crate) fn finish(store: &Store) -> Result<(), Error> {
    store.flush_refusal_counts(true)?;
    let unsigned = store.database.read(|sql| {
        let signed: u64 = ProofStatus::read(sql)?.signed.iter().map(|(_, seq)| seq.0).sum();
        let streams = crate::database::streams::Stream::all(sql)?;
        Ok(streams.iter().map(|stream| stream.head.seq.0).sum::<u64>().saturating_sub(signed))
    })?;
    if unsigned <= MAX_UNSIGNED_AT_STOP && store.data_dir.is_some() && store.database.try_lead()? {
        store.checkpoint(&Actor::SYSTEM, None)?;
    }
    Ok(())
}

async fn start_tasks(
    store: &Arc<Store>,
    tasks: &mut JoinSet<()>,
    stop: &CancellationToken,
) -> Result<(), Error> {
    let proof = store
        .run_blocking(|store| {
            store.apply_retention_setting().and_then(|()| store.database.read(ProofStatus::read))
        })
        .await?;
    forwarding::start(store, tasks, stop).await?;
    let settings = &store.settings;
    let mut repeat = |period: Duration, last: Option<i64>, work: Box<PeriodicTask>| {
        let due = last.map_or(0, |last| {
            (last.saturating_add(millis(period)) - now()).clamp(0, millis(period))
        });
        let store = store.clone();
        let stop = stop.clone();
        tasks.spawn(async move {
            stop.run_until_cancelled(repeat_task(
                store,
                Duration::from_millis(due.cast_unsigned()),
                period,
                work,
            ))
            .await;
        });
    };
    let mut event_rules = EventRules::default();
    let mut agent_rules = AgentRules::new();
    repeat(settings.anomalies.check_every.0, None, Box::new(move |store| event_rules.scan(store)));
    repeat(
        settings.anomalies.check_every.0 * 5,
        None,
        Box::new(move |store| agent_rules.check(store).map(|()| false)),
    );
    if store.data_dir.is_some() {
        let sign = |store: &Store| store.checkpoint(&Actor::SYSTEM, None).map(|_| false);
        repeat(settings.checkpoints.every.0, proof.signed_at, Box::new(sign));
        let verify = |store: &Store| store.verify_and_record().map(|()| false);
        repeat(settings.checkpoints.verify_every.0, proof.verified_at, Box::new(verify));
    } else {
        tracing::warn!(
            "without --data-dir the store has no keys, so it cannot sign checkpoints or enrol agents"
        );
    }
    Ok(())
}

/// Returns true if it has more to do, and should run again at once.
type PeriodicTask = dyn FnMut(&Store) -> Result<bool, Error> + Send;

async fn repeat_task(
    store: Arc<Store>,
    mut wait: Duration,
    period: Duration,
    work: Box<PeriodicTask>,
) {
    let work = Arc::new(Mutex::new(work));
    let mut last_error = None;
    loop {
        sleep(wait).await;
        let work = work.clone();
        let done = store.run_blocking(move |store| lock(&work)(store)).await;
        wait = match &done {
            Ok(true) => Duration::from_millis(10),
            Err(error) if !error.is_tampering() => period.min(RETRY_DELAY),
            _ => period,
        };
        let error = done.err().map(|error| error.to_string());
        if error != last_error
            && let Some(error) = &error
        {
            tracing::error!("{error}");
        }
        last_error = error;
    }
}
