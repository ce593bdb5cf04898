//! Links: keeps each one open, whatever its transport, and records what befalls it.

mod budget;
mod driver;
mod serial;
mod transport;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

pub(crate) use budget::Budget;
pub(crate) use driver::{Ending, Lifeline, Sink, drive};
use labtap_protocols::audit::{Device, DeviceIdType, Draft, EventCode, Scope};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
pub(crate) use transport::{Connection, LinkError, Opener, Wire};

use crate::backoff::Backoff;
use crate::config::Endpoint;
use crate::health::{LinkHealth, lock};
use crate::outbox::{Notice, Outbox};

const MAX_CONNECTIONS: usize = 256;

/// Short, since an instrument's results wait for as long as its link is down.
const MAX_REOPEN_WAIT: Duration = Duration::from_secs(3);

/// A connection that lasts this long was a success, and the next attempt need not wait.
const STEADY: Duration = Duration::from_secs(5);

/// What every source is given.
#[derive(Clone)]
pub(crate) struct Surroundings {
    pub(crate) outbox: Outbox,
    pub(crate) budget: Budget,
    pub(crate) stop: CancellationToken,
}

pub(crate) struct Link {
    pub(crate) entity_type: &'static str,
    pub(crate) entity_id: String,
    pub(crate) serial_number: Option<String>,
    pub(crate) endpoint: Endpoint,
    pub(crate) health: Arc<LinkHealth>,
    pub(crate) surroundings: Surroundings,
}

/// An open connection, as its handler gets it.
pub(crate) struct Peer {
    pub(crate) wire: Wire,
    pub(crate) scope: Arc<Scope>,
    pub(crate) lifeline: Lifeline,
}

impl Link {
    /// Binds a listener at once, so that it is there by the time the agent says it has started.
    pub(crate) async fn prepare(&self) -> Opener {
        let mut opener = Opener::new(self.endpoint.clone());
        // A failure comes again, and is reported, at the first attempt to open.
        let _ = self.bind(&mut opener).await;
        opener
    }

    /// Hands each connection to `serve` until the agent stops.
    pub(crate) async fn run<F>(self: Arc<Self>, mut opener: Opener, serve: impl Fn(Peer) -> F)
    where
        F: Future<Output = Ending> + Send + 'static,
    {
        let stop = &self.surroundings.stop;
        let mut backoff = Backoff::up_to(MAX_REOPEN_WAIT);
        let (mut tasks, mut open) = (JoinSet::new(), HashMap::new());
        while let Some(opened) = stop.run_until_cancelled(self.open(&mut opener)).await {
            if let Some(connection) = opened {
                let peer = self.peer(connection.wire, connection.device, connection.local_address);
                let (link, scope, pulse) =
                    (self.clone(), peer.scope.clone(), peer.lifeline.pulse());
                let serving = serve(peer);
                let session = async move { link.attend(&scope, &connection.peer, serving).await };
                if matches!(self.endpoint, Endpoint::Listen(_)) {
                    while let Some(ended) = tasks.try_join_next_with_id() {
                        open.remove(&ended.expect("a connection's task panicked").0);
                    }
                    make_room(&mut open);
                    open.insert(tasks.spawn(session).id(), pulse);
                    backoff.reset();
                    continue;
                }
                let started = Instant::now();
                session.await;
                if started.elapsed() >= STEADY {
                    backoff.reset();
                }
            }
            stop.run_until_cancelled(tokio::time::sleep(backoff.next())).await;
        }
        drop(opener);
        tasks.join_all().await;
    }

    /// The next connection. A failure is reported.
    async fn open(&self, opener: &mut Opener) -> Option<Connection> {
        let opened = async {
            self.bind(opener).await?;
            opener.open().await
        };
        match opened.await {
            Ok(connection) => Some(connection),
            Err(error) => {
                self.fail(&self.scope(None, None).into(), &error).await;
                None
            }
        }
    }

    async fn bind(&self, opener: &mut Opener) -> Result<(), LinkError> {
        if let Some(address) = opener.bind().await? {
            self.health.listening(address);
            tracing::info!("{} is listening on {address}", self.name());
        }
        Ok(())
    }

    async fn attend(&self, scope: &Arc<Scope>, peer: &str, serving: impl Future<Output = Ending>) {
        let outbox = &self.surroundings.outbox;
        let opened = Instant::now();
        self.health.opened();
        tracing::debug!("{} opened a link with {peer}", self.name());
        outbox
            .notice(Notice::Recovery, scope, self.event(EventCode::LINK_OPENED).with("peer", peer))
            .await;
        let ending = serving.await;
        self.health.closed();
        let closed = self
            .event(EventCode::LINK_CLOSED)
            .with("peer", peer)
            .with("seconds", opened.elapsed().as_secs());
        let is_serial = matches!(self.endpoint, Endpoint::Serial(..));
        let (cause, reason) = match &ending {
            Ending::Stopped => ("stopped", "the agent closed it".into()),
            Ending::Evicted => {
                ("evicted", format!("it was the longest idle of {MAX_CONNECTIONS} connections"))
            }
            Ending::Closed | Ending::Failed(_) if is_serial => {
                ("unplugged", "the serial device went away".into())
            }
            Ending::Closed => ("closed", "the other end closed it".into()),
            Ending::Failed(error) => ("error", error.to_string()),
        };
        outbox.notice(Notice::Routine, scope, closed.with("cause", cause).because(reason)).await;
    }

    async fn fail(&self, scope: &Arc<Scope>, error: &LinkError) {
        if self.health.failed(error.to_string()) {
            tracing::warn!("{} {error}", self.name());
        }
        let draft = self
            .event(EventCode::LINK_FAILED)
            .because(&error.problem)
            .with("help", error.help.clone());
        self.surroundings.outbox.notice(Notice::Fault, scope, draft).await;
    }

    fn peer(&self, wire: Wire, device: Device, local_address: Option<String>) -> Peer {
        let lifeline = Lifeline::new(&self.surroundings.stop, &self.surroundings.budget);
        Peer { wire, scope: self.scope(Some(device), local_address).into(), lifeline }
    }

    fn scope(&self, device: Option<Device>, ip_address: Option<String>) -> Scope {
        let configured =
            self.serial_number.clone().map(|id| Device { id_type: DeviceIdType::SerialNumber, id });
        let address = Device { id_type: DeviceIdType::Address, id: self.endpoint.address().into() };
        let device = Some(configured.or(device).unwrap_or(address));
        Scope { device, ip_address, ..crate::identity::scope(self.entity_type, &self.entity_id) }
    }

    fn event(&self, code: EventCode) -> Draft {
        Draft::new(code)
            .with("transport", self.endpoint.transport())
            .with("address", self.endpoint.address())
    }

    fn name(&self) -> String {
        format!("{} \"{}\"", self.entity_type, self.entity_id)
    }
}

/// When a connection last carried anything, and the way to close it.
#[derive(Clone)]
pub(crate) struct Pulse {
    last: Arc<Mutex<Instant>>,
    close: CancellationToken,
}

fn make_room(open: &mut HashMap<tokio::task::Id, Pulse>) {
    if open.len() >= MAX_CONNECTIONS
        && let Some(idlest) =
            open.iter().min_by_key(|(_, pulse)| *lock(&pulse.last)).map(|(id, _)| *id)
        && let Some(pulse) = open.remove(&idlest)
    {
        pulse.close.cancel();
    }
}
