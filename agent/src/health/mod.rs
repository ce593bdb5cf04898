//! How the agent is doing: what links and destinations report, and the status made from it.

mod destination;
mod link;
pub(crate) mod status;
pub(crate) mod trace;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

pub(crate) use destination::DestinationHealth;
use destination::DestinationState;
use labtap_common::delivery::Destination;
use labtap_common::lock;
use labtap_protocols::audit::{Head, StreamId};
pub(crate) use link::{Alert, LinkHealth, LinkLabel};
use status::{LinkState, LinkStatus, OutboxStatus, Status};
use tokio_util::sync::CancellationToken;
use trace::TraceViewer;
use uuid::Uuid;

use crate::Error;
use crate::config::{Config, OutboxSettings, Transport};
use crate::outbox::{Backlog, Outbox, OutboxClock, Reader, WriterState};

/// A write that takes this much longer than it should makes the agent unhealthy.
const MAX_STALL: Duration = Duration::from_secs(2);

/// The status warns this long before the outbox is full.
const WARNING_DAYS: u64 = 30;

/// What the links and destinations of a running agent report.
#[derive(Default)]
pub(crate) struct Health {
    links: Mutex<Vec<Arc<LinkHealth>>>,
    destinations: Mutex<Vec<Arc<DestinationHealth>>>,
    warnings: Mutex<BTreeMap<&'static str, Vec<String>>>,
    /// Only one worker at a time makes a status, so that a hung disk does not collect threads.
    status_turn: Arc<tokio::sync::Mutex<()>>,
}

impl Health {
    /// The health of an agent that is not running, as far as its outbox shows.
    pub(crate) fn of_stopped_agent(config: &Config, reader: &Reader) -> Result<Self, Error> {
        let health = Self::default();
        let mut cursors = reader.cursors()?;
        for destination in &config.settings.destinations {
            health.add_destination(destination, cursors.remove(&*destination.id));
        }
        Ok(health)
    }

    pub(crate) fn add_link(
        &self,
        label: &LinkLabel,
        transport: Transport,
        address: &str,
        stop: &CancellationToken,
    ) -> Arc<LinkHealth> {
        let status = Mutex::new(LinkStatus {
            id: label.id.clone(),
            side: label.side,
            protocol: label.kind.protocol_name(),
            mode: label.kind.mode_name().into(),
            transport,
            address: address.into(),
            state: LinkState::Opening,
            connections: 0,
            messages: 0,
            last_message: None,
            error: None,
        });
        let link = Arc::new(LinkHealth {
            label: label.clone(),
            status,
            alerts: Mutex::default(),
            trace: OnceLock::new(),
            stop: stop.clone(),
        });
        lock(&self.links).push(link.clone());
        link
    }

    pub(crate) fn add_destination(
        &self,
        destination: &Destination,
        cursor: Option<Head>,
    ) -> Arc<DestinationHealth> {
        let state =
            DestinationState { cursor, last_delivery: None, failure: None, warnings: Vec::new() };
        let health =
            Arc::new(DestinationHealth { destination: destination.clone(), state: state.into() });
        lock(&self.destinations).push(health.clone());
        health
    }

    pub(crate) fn forget_stopped_links(&self) {
        lock(&self.links).retain(|link| !link.stop.is_cancelled());
    }

    pub(crate) fn forget_destinations(&self) {
        lock(&self.destinations).clear();
    }

    /// The event that a destination refuses.
    pub(crate) fn held_event(&self, id: &str) -> Option<Head> {
        let destinations = lock(&self.destinations);
        let health = destinations.iter().find(|health| *health.destination.id == *id)?;
        lock(&health.state).failure.as_ref()?.held_event()
    }

    /// Replaces the warnings on one topic.
    pub(crate) fn warn(&self, topic: &'static str, warnings: Vec<String>) {
        lock(&self.warnings).insert(topic, warnings);
    }

    pub(crate) fn links(&self) -> Vec<LinkStatus> {
        lock(&self.links).iter().map(|link| lock(&link.status).clone()).collect()
    }

    /// The open connections of all listeners together.
    pub(crate) fn accepted_connections(&self) -> usize {
        let accepted = |link: &Arc<LinkHealth>| {
            let status = lock(&link.status);
            if status.transport == Transport::Listen { status.connections } else { 0 }
        };
        lock(&self.links).iter().map(accepted).sum()
    }

    pub(crate) fn view(&self, id: &str) -> Result<TraceViewer, Error> {
        let links = lock(&self.links);
        let traceable =
            || links.iter().filter_map(|link| Some((&*link.label.id, link.trace.get()?)));
        let unknown = || {
            let known = traceable().map(|(id, _)| id.into()).collect();
            Error::NoLink { id: id.into(), known }
        };
        traceable()
            .find(|(known, _)| *known == id)
            .map(|(_, trace)| trace.view())
            .ok_or_else(unknown)
    }

    /// Like `live_status`, but on a worker thread. If the main thread waited for a hung disk, systemd's
    /// watchdog would end the agent, and its relays with it.
    pub(crate) async fn live_status_off_thread(
        self: &Arc<Self>,
        outbox: &Outbox,
    ) -> Result<Status, Error> {
        let turn = self.status_turn.clone().lock_owned().await;
        let (health, outbox) = (self.clone(), outbox.clone());
        let status = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            health.live_status(&outbox)
        });
        status.await.map_err(|_| Error::Stopping)?
    }

    /// The status of a running agent. An outbox that cannot be read is one of its problems.
    pub(crate) fn live_status(&self, outbox: &Outbox) -> Result<Status, Error> {
        let stalled = outbox.submitter.stalled_for().filter(|time| *time >= MAX_STALL);
        let stalled = stalled.map(|time| {
            format!(
                "the outbox has been busy with one write for {} s\n  help: check the disk",
                time.as_secs()
            )
        });
        let WriterState { write_error, refusals, retention, .. } = outbox.state();
        let is_full = !refusals.is_empty();
        let refusals = refusals.into_iter().map(|refusal| refusal.reason);
        let errors: Vec<_> = write_error.or(stalled).into_iter().chain(refusals).collect();
        let read = |reader: &Reader| {
            self.status(Some((reader, outbox.clock()?)), retention, errors.clone())
        };
        let mut status = outbox.read(read).or_else(|error| {
            let errors = if errors.is_empty() { vec![error.to_string()] } else { errors.clone() };
            self.status(None, retention, errors)
        })?;
        if is_full {
            status.outbox.days_left = Some(0);
        }
        Ok(status)
    }

    /// `errors` say why the outbox takes no traffic, or none from some source. With no `outbox` to
    /// read, its numbers are zero.
    pub(crate) fn status(
        &self,
        outbox: Option<(&Reader, OutboxClock)>,
        retention: OutboxSettings,
        errors: Vec<String>,
    ) -> Result<Status, Error> {
        let quota_bytes = retention.quota.0;
        let head =
            outbox.map_or(Ok(Head::empty(StreamId(Uuid::nil()))), |(reader, _)| reader.head())?;
        let used_bytes = outbox.map_or(Ok(0), |(reader, _)| reader.used_bytes())?;
        let error = errors.first().cloned();
        let mut problems = errors;
        if error.is_none() && used_bytes > quota_bytes / 20 * 19 {
            problems.push("the outbox is nearly at its quota, and nothing in it may be removed\n  help: raise outbox.quota".into());
        }
        let links = self.links();
        let mut warnings: Vec<_> = lock(&self.warnings).values().flatten().cloned().collect();
        for link in lock(&self.links).iter() {
            problems.extend(
                lock(&link.status).error.iter().map(|error| format!("{} {error}", link.label)),
            );
            for (alert, text) in lock(&link.alerts).iter() {
                if alert.is_problem() { &mut problems } else { &mut warnings }
                    .push(format!("{}: {text}", link.label));
            }
        }
        let mut destinations = Vec::new();
        let mut backlog = (0, Duration::ZERO);
        let destination_healths = lock(&self.destinations).clone();
        for health in destination_healths {
            let (status, waited) = health.status(outbox)?;
            let is_late =
                waited > health.destination.max_backlog_age.0 && !health.destination.offline;
            let late = is_late.then(|| {
                format!("the oldest of {} events has waited {} s", status.backlog, waited.as_secs())
            });
            problems.extend(
                [&status.error, &late]
                    .into_iter()
                    .flatten()
                    .map(|problem| format!("destination \"{}\": {problem}", status.id)),
            );
            warnings.extend(lock(&health.state).warnings.clone());
            backlog = backlog.max((status.backlog, waited));
            destinations.push(status);
        }
        let days_left = outbox.map_or(Ok(None), |(reader, clock)| {
            let is_permanent = destinations.is_empty();
            let (events, waited) =
                if is_permanent { reader.backlog(None, clock)? } else { backlog };
            reader.days_left(retention, Backlog { events, waited, is_permanent }, clock)
        })?;
        if let Some(days @ ..=WARNING_DAYS) = days_left {
            let time = status::in_words(days);
            warnings.push(format!("the outbox will be full in {time} at the present rate; raise outbox.quota, or set payloads = \"forward\""));
        }
        let outbox = OutboxStatus {
            stream: head.stream,
            seq: head.seq.0,
            used_bytes,
            quota_bytes,
            days_left,
            error,
        };
        Ok(Status {
            healthy: problems.is_empty(),
            running: true,
            problems,
            warnings,
            outbox,
            links,
            destinations,
        })
    }
}
