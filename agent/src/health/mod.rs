//! How the agent is doing: what links and destinations report, and the status made from it.

pub(crate) mod status;
pub(crate) mod trace;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use jiff::Timestamp;
use labtap_common::delivery::{DeliveryFailure, Destination};
use labtap_common::lock;
use labtap_protocols::audit::{Direction, Head, Scope};
use labtap_protocols::instrument::message::Protocol;
use status::{DestinationStatus, LinkState, LinkStatus, OutboxStatus, Status};
use tokio_util::sync::CancellationToken;
use trace::{Trace, Viewer};

use crate::Error;
use crate::config::Config;
use crate::outbox::{Clock, Outbox, Reader};

/// What the links and destinations of a running agent report.
#[derive(Default)]
pub(crate) struct Health {
    links: Mutex<Vec<Arc<LinkHealth>>>,
    destinations: Mutex<Vec<Arc<DestinationHealth>>>,
    warnings: Mutex<BTreeMap<&'static str, Vec<String>>>,
}

impl Health {
    /// The health of an agent that is not running, as far as its outbox tells.
    pub(crate) fn at_rest(config: &Config, reader: &Reader) -> Result<Self, Error> {
        let health = Self::default();
        let mut cursors = reader.cursors()?;
        for destination in &config.settings.destinations {
            health.add_destination(destination, cursors.remove(&*destination.id));
        }
        Ok(health)
    }

    pub(crate) fn add_link(
        &self,
        label: &Label,
        transport: &str,
        address: &str,
        stop: &CancellationToken,
    ) -> Arc<LinkHealth> {
        let status = Mutex::new(LinkStatus {
            id: label.id.clone(),
            side: label.side.into(),
            protocol: label.protocol.to_lowercase(),
            mode: label.mode.into(),
            transport: transport.into(),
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
        let state = Delivering { cursor, last_delivery: None, failure: None, warnings: Vec::new() };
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
    pub(crate) fn held(&self, id: &str) -> Option<Head> {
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

    pub(crate) fn view(&self, id: &str) -> Result<Viewer, Error> {
        let links = lock(&self.links);
        let traceable =
            || links.iter().filter_map(|link| Some((&*link.label.id, link.trace.get()?)));
        let unknown = || {
            let known: Vec<_> = traceable().map(|(id, _)| id).collect();
            Error::Refused(format!(
                "there is no link \"{id}\"\n  help: use one of: {}",
                known.join(", ")
            ))
        };
        traceable()
            .find(|(known, _)| *known == id)
            .map(|(_, trace)| trace.view())
            .ok_or_else(unknown)
    }

    /// The status of a running agent.
    pub(crate) fn of(&self, outbox: &Outbox) -> Result<Status, Error> {
        outbox.read(|reader| self.status(reader, outbox.clock, outbox.quota(), outbox.fault()))
    }

    /// `fault` is why the outbox cannot be written, if it cannot.
    pub(crate) fn status(
        &self,
        reader: &Reader,
        clock: Clock,
        quota_bytes: u64,
        fault: Option<String>,
    ) -> Result<Status, Error> {
        let (head, used_bytes) = (reader.head()?, reader.used_bytes()?);
        let mut problems: Vec<String> = fault.iter().cloned().collect();
        if fault.is_none() && used_bytes > quota_bytes / 20 * 19 {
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
        for health in lock(&self.destinations).iter() {
            let (status, waited) = health.status(reader, clock)?;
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
            destinations.push(status);
        }
        let outbox = OutboxStatus {
            stream: head.stream,
            seq: head.seq.0,
            used_bytes,
            quota_bytes,
            error: fault,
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

/// What names one side of a link.
#[derive(Clone)]
pub(crate) struct Label {
    pub(crate) entity_type: &'static str,
    pub(crate) id: String,
    pub(crate) protocol: &'static str,
    pub(crate) mode: &'static str,
    pub(crate) side: &'static str,
}

impl std::fmt::Display for Label {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} \"{}\"", self.entity_type, self.id)?;
        if self.side == "link" { Ok(()) } else { write!(f, " ({} side)", self.side) }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Alert {
    Silence,
    Rejections,
    ClockSkew,
    DeviceChanged,
    Setup,
}

impl Alert {
    /// Whether results are failing to arrive.
    fn is_problem(self) -> bool {
        matches!(self, Self::Silence | Self::Rejections)
    }
}

pub(crate) struct LinkHealth {
    label: Label,
    status: Mutex<LinkStatus>,
    alerts: Mutex<BTreeMap<Alert, String>>,
    trace: OnceLock<Arc<Trace>>,
    stop: CancellationToken,
}

impl LinkHealth {
    /// Raises an alert, or with no text clears it.
    pub(crate) fn alert(&self, alert: Alert, text: Option<String>) {
        match text {
            Some(text) => lock(&self.alerts).insert(alert, text),
            None => lock(&self.alerts).remove(&alert),
        };
    }

    pub(crate) fn trace_as(&self, protocol: Protocol, shows_sample_ids: bool) {
        self.trace.get_or_init(|| Trace::new(protocol, shows_sample_ids).into());
    }

    pub(crate) fn trace(&self, scope: &Scope, direction: Direction, bytes: &[u8]) {
        self.trace.get().into_iter().for_each(|trace| trace.add(scope, direction, bytes));
    }

    pub(crate) fn listening(&self, address: SocketAddr) {
        let mut link = lock(&self.status);
        (link.state, link.address, link.error) = (LinkState::Listening, address.to_string(), None);
    }

    pub(crate) fn port(&self) -> Option<u16> {
        let link = lock(&self.status);
        link.address.rsplit_once(':').filter(|_| link.transport != "serial")?.1.parse().ok()
    }

    pub(crate) fn watching(&self) {
        let mut link = lock(&self.status);
        (link.state, link.error) = (LinkState::Watching, None);
    }

    pub(crate) fn opened(&self) {
        let mut link = lock(&self.status);
        (link.state, link.connections, link.error) = (LinkState::Open, link.connections + 1, None);
    }

    pub(crate) fn closed(&self) {
        let mut link = lock(&self.status);
        link.connections -= 1;
        if link.connections == 0 {
            link.state =
                if link.transport == "listen" { LinkState::Listening } else { LinkState::Opening };
        }
    }

    /// Tells whether the error is news.
    pub(crate) fn failed(&self, error: String) -> bool {
        let mut link = lock(&self.status);
        link.state = LinkState::Failed;
        link.error.replace(error) != link.error
    }

    pub(crate) fn heard(&self, messages: u64) {
        if messages > 0 {
            let mut link = lock(&self.status);
            (link.messages, link.last_message) = (link.messages + messages, Some(Timestamp::now()));
        }
    }
}

pub(crate) struct DestinationHealth {
    destination: Destination,
    state: Mutex<Delivering>,
}

#[derive(Clone)]
struct Delivering {
    cursor: Option<Head>,
    last_delivery: Option<Timestamp>,
    failure: Option<DeliveryFailure>,
    warnings: Vec<String>,
}

impl DestinationHealth {
    pub(crate) fn warn(&self, warnings: Vec<String>) {
        let (id, mut state) = (&self.destination.id, lock(&self.state));
        let named = |warning| format!("destination \"{id}\": {warning}");
        let warnings: Vec<_> = warnings.into_iter().map(named).collect();
        for warning in warnings.iter().filter(|warning| !state.warnings.contains(warning)) {
            tracing::warn!("{warning}");
        }
        state.warnings = warnings;
    }

    pub(crate) fn moved(&self, cursor: Option<Head>) {
        lock(&self.state).cursor = cursor;
    }

    pub(crate) fn delivered(&self) {
        let mut state = lock(&self.state);
        (state.last_delivery, state.failure) = (Some(Timestamp::now()), None);
    }

    /// Tells whether the error is news.
    pub(crate) fn failed(&self, failure: &DeliveryFailure) -> bool {
        lock(&self.state)
            .failure
            .replace(failure.clone())
            .is_none_or(|last| last.cause != failure.cause)
    }

    fn status(
        &self,
        reader: &Reader,
        clock: Clock,
    ) -> Result<(DestinationStatus, Duration), Error> {
        let Delivering { cursor, last_delivery, failure, .. } = lock(&self.state).clone();
        let held = failure.as_ref().and_then(DeliveryFailure::held_event);
        let error = failure.map(|failure| match held {
            Some(_) => {
                failure.cause + "\n  help: mend the target, or pass over it with `labtap skip`"
            }
            None => failure.cause,
        });
        let (backlog, waited) = reader.backlog(cursor, clock)?;
        let (id, url) = (self.destination.id.to_string(), self.destination.url.to_string());
        Ok((
            DestinationStatus {
                id,
                url,
                backlog,
                oldest_waiting_seconds: waited.as_secs(),
                last_delivery,
                error,
                held,
            },
            waited,
        ))
    }
}
