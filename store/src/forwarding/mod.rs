//! Sends data to forwarding targets: events to destinations and mirrors, and anomalies to the
//! webhook. Every target runs the delivery loop of `labtap_common`.

mod forwarder;
mod mirror;
pub(crate) mod webhook;

use std::sync::Arc;

use forwarder::{Forwarder, Target};
use jiff::Timestamp;
use labtap_common::delivery::{self, DeliveryFailure, ExternalTarget};
use labtap_protocols::audit::{Draft, Head};
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::database::time::{now, timestamp};
use crate::database::{Sql, cursors};
use crate::error::{Error, RequestError};
use crate::handle::actor::Actor;
use crate::handle::{Store, settings};

/// Prefixes of two notes for each target: its [`TargetState`], and the event that it must skip. The
/// target's id follows the prefix.
const STATE_NOTE: &str = "outlet.";
const SKIP_NOTE: &str = "skip.";

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct TargetStatus {
    pub id: String,
    pub kind: String,
    pub backlog: u64,
    pub oldest_waiting_seconds: i64,
    pub error: Option<String>,
    /// The event that the target refuses.
    pub held: Option<Head>,
    pub failing_since: Option<Timestamp>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct TargetState {
    kind: String,
    error: Option<String>,
    held: Option<Head>,
    failing_since: Option<Timestamp>,
}

/// Saves a target's state in the database, where every process and the command line can see it.
struct StateRecorder {
    store: Arc<Store>,
    id: String,
    state: TargetState,
}

impl Store {
    /// Tells a destination or mirror to skip the event that it refuses, and returns that event's
    /// position.
    pub fn skip(&self, actor: &Actor, id: &str, reason: &str) -> Result<Head, Error> {
        self.write_audited(|sql| {
            let state = sql.note::<TargetState>(&format!("{STATE_NOTE}{id}"))?;
            let skipped = sql.note(&format!("{SKIP_NOTE}{id}"))?;
            let held = state.and_then(|state| state.held).filter(|held| Some(*held) != skipped);
            let held = held.ok_or_else(|| RequestError::NothingHeld(id.into()))?;
            sql.set_note(&format!("{SKIP_NOTE}{id}"), &held)?;
            let event = delivery::skip_event(held, actor.name(), reason);
            self.own_stream.record(sql, actor, ("destination", id), event)?;
            Ok(held)
        })
    }
}

pub(crate) fn statuses(sql: &mut dyn Sql) -> Result<Vec<TargetStatus>, Error> {
    let mut all = Vec::new();
    for (id, TargetState { kind, error, held, failing_since }) in sql.notes(STATE_NOTE)? {
        let (backlog, since) = match id == settings::WEBHOOK_ID {
            true => webhook::backlog(sql)?,
            false => {
                let backlogs = cursors::backlogs(sql, &forwarder::cursor_name(&id))?;
                let counts = backlogs
                    .iter()
                    .map(|backlog| backlog.stream.head.seq.0.saturating_sub(backlog.after.0));
                (counts.sum(), backlogs.first().map(|backlog| backlog.since))
            }
        };
        let oldest_waiting_seconds = since.map_or(0, |since| (now() - since).max(0) / 1000);
        all.push(TargetStatus {
            id,
            kind,
            backlog,
            oldest_waiting_seconds,
            error,
            held,
            failing_since,
        });
    }
    Ok(all)
}

/// Starts a task for each target in the settings. A task ends only after `stop` is cancelled.
pub(crate) async fn start(
    store: &Arc<Store>,
    tasks: &mut JoinSet<()>,
    stop: &CancellationToken,
) -> Result<(), Error> {
    let settings = &store.settings;
    let destinations = settings.destinations.iter().filter_map(|to| {
        Some((
            to.id.to_string(),
            format!("{:?}", to.kind).to_lowercase(),
            Target::External(ExternalTarget::new(to)?),
        ))
    });
    let mirrors = settings
        .mirrors
        .iter()
        .map(|to| (to.id.to_string(), to.layout.0.to_string(), Target::mirror(to)));
    let forwarders: Vec<_> = destinations.chain(mirrors).collect();
    let webhook =
        settings.webhook.iter().map(|_| (settings::WEBHOOK_ID.to_owned(), "webhook".to_owned()));
    let named: Vec<_> =
        forwarders.iter().map(|(id, kind, _)| (id.clone(), kind.clone())).chain(webhook).collect();
    store.run_blocking(move |store| store.write_audited(|sql| reset_states(sql, &named))).await?;

    let recorder = |id: &str, kind: &str| StateRecorder {
        store: store.clone(),
        id: id.into(),
        state: TargetState { kind: kind.into(), ..TargetState::default() },
    };
    for (id, kind, target) in forwarders {
        tasks.spawn(delivery::run(
            Forwarder::new(recorder(&id, &kind), target),
            CancellationToken::new(),
            stop.clone(),
        ));
    }
    if let Some(settings) = settings.webhook.clone() {
        let route =
            webhook::Webhook { settings, recorder: recorder(settings::WEBHOOK_ID, "webhook") };
        tasks.spawn(delivery::run(route, CancellationToken::new(), stop.clone()));
    }
    Ok(())
}

/// Replaces the list of targets that the status shows. A removed target keeps its cursors, in case
/// it is added again.
fn reset_states(sql: &mut dyn Sql, named: &[(String, String)]) -> Result<(), Error> {
    sql.notes::<TargetState>(STATE_NOTE)?
        .iter()
        .try_for_each(|(id, _)| sql.remove_note(&format!("{STATE_NOTE}{id}")))?;
    named.iter().try_for_each(|(id, kind)| {
        sql.set_note(
            &format!("{STATE_NOTE}{id}"),
            &TargetState { kind: kind.clone(), ..TargetState::default() },
        )
    })
}

impl StateRecorder {
    async fn report(&mut self, failure: Option<&DeliveryFailure>, event: Option<Draft>) {
        let state = TargetState {
            kind: self.state.kind.clone(),
            error: failure.map(|failure| failure.cause.clone()),
            held: failure.and_then(DeliveryFailure::held_event),
            failing_since: failure
                .map(|_| self.state.failing_since.unwrap_or_else(|| timestamp(now()))),
        };
        if state == self.state && event.is_none() {
            return;
        }
        match &state.error {
            _ if state.error == self.state.error => {}
            Some(error) => tracing::warn!("\"{}\": {error}", self.id),
            None => tracing::info!("\"{}\" works again", self.id),
        }
        let id = self.id.clone();
        let saved = state.clone();
        let save = self.store.run_blocking(move |store| {
            store.write_audited(|sql| {
                sql.set_note(&format!("{STATE_NOTE}{id}"), &saved)?;
                if let Some(event) = event {
                    store.own_stream.record(sql, &Actor::SYSTEM, ("destination", &id), event)?;
                }
                Ok(())
            })
        });
        match save.await {
            Ok(()) => self.state = state,
            Err(error) => tracing::warn!("{error}"),
        }
    }

    /// Runs a database read on a blocking thread.
    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&mut dyn Sql, &str) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let id = self.id.clone();
        self.store.run_blocking(move |store| store.database.read(|sql| read(sql, &id))).await
    }
}
