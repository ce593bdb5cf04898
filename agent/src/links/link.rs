//! Keeps a link open, whatever its transport, and records when it opens, closes or fails.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use labtap_common::lock;
use labtap_common::net::Backoff;
use labtap_protocols::audit::{Device, DeviceIdType, Draft, EventCode, Scope};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::connection::ConnectionActivity;
use super::{CloseReason, ConnectionHandle, LinkError, OpenedWire, Opener, Wire};
use crate::config::{Endpoint, LinkKind};
use crate::health::{Health, LinkHealth, LinkLabel};
use crate::outbox::{FoldRule, Submitter};
use crate::system::budget::Budget;

const MAX_CONNECTIONS: usize = 256;

/// Even an idle connection takes memory. With this many over all listeners, each listener may have
/// only [`MAX_CONNECTIONS_WHEN_CROWDED`], or as many as it already has.
const MAX_CONNECTIONS_IN_ALL: usize = 1024;
const MAX_CONNECTIONS_WHEN_CROWDED: usize = 16;

/// Refusals of further addresses are folded together, so that a port scan gives few events.
const MAX_NAMED_REFUSALS: usize = 16;

/// This is short, because an instrument's results wait while its link is down.
const MAX_REOPEN_WAIT: Duration = Duration::from_secs(3);

/// After a connection has lasted this long, the wait before reopening starts again from its
/// minimum.
const STABLE_AFTER: Duration = Duration::from_secs(5);

/// How long one side of a relay waits for the other to connect to us.
const OTHER_SIDE_WAIT: Duration = Duration::from_secs(2);

/// The parts of the agent that a link uses. None of them can reach the disk.
#[derive(Clone)]
pub(crate) struct LinkContext {
    pub(crate) outbox: Submitter,
    pub(crate) health: Arc<Health>,
    pub(crate) budget: Budget,
    pub(crate) stop: CancellationToken,
}

pub(crate) struct Link {
    pub(crate) label: LinkLabel,
    pub(crate) endpoint: Endpoint,
    pub(crate) health: Arc<LinkHealth>,
    pub(crate) context: LinkContext,
    serial_number: Option<String>,
    opener: Opener,
    /// The refused clients that have events of their own.
    refused: Mutex<HashSet<IpAddr>>,
}

impl Link {
    /// Binds a listener at once, so that it is ready when the agent says that it has started.
    pub(crate) async fn new(
        label: &LinkLabel,
        endpoint: &Endpoint,
        serial_number: Option<&str>,
        context: LinkContext,
    ) -> Arc<Self> {
        let link = Self {
            health: context.health.add_link(
                label,
                endpoint.transport(),
                endpoint.address(),
                &context.stop,
            ),
            label: label.clone(),
            endpoint: endpoint.clone(),
            context,
            serial_number: serial_number.map(Into::into),
            opener: Opener::new(endpoint.clone()),
            refused: Mutex::default(),
        };
        link.bind().await.unwrap_or_else(|error| link.fail(&error));
        link.into()
    }

    /// Hands each connection to `serve` until the agent stops.
    pub(crate) async fn run<F>(self: Arc<Self>, serve: impl Fn(Connection) -> F)
    where
        F: Future<Output = CloseReason> + Send + 'static,
    {
        self.run_when(|| async {}, serve).await;
    }

    /// Like `run`, but waits for `ready` before each attempt to open.
    pub(crate) async fn run_when<R, F>(
        self: Arc<Self>,
        ready: impl Fn() -> R,
        serve: impl Fn(Connection) -> F,
    ) where
        R: Future<Output = ()>,
        F: Future<Output = CloseReason> + Send + 'static,
    {
        let stop = &self.context.stop;
        let mut backoff = Backoff::up_to(MAX_REOPEN_WAIT);
        let mut tasks = JoinSet::new();
        let mut open = HashMap::new();
        while stop.run_until_cancelled(ready()).await.is_some()
            && let Some(opened) = stop.run_until_cancelled(self.open()).await
        {
            if let Ok((peer, address)) = opened.inspect_err(|error| self.fail(error)) {
                let open_connection = self.record_open(&peer.scope, address);
                let activity = peer.handle.activity.clone();
                let started = Instant::now();
                // Boxed, because the session would otherwise hold room for two copies of it.
                let serving = Box::pin(serve(peer));

                let session = async move { open_connection.end(&serving.await) };
                if matches!(self.endpoint, Endpoint::Listen(..)) {
                    while let Some(ended) = tasks.try_join_next_with_id() {
                        open.remove(&ended.expect("a connection's task panicked").0);
                    }
                    let is_crowded =
                        self.context.health.accepted_connections() > MAX_CONNECTIONS_IN_ALL;
                    evict_idlest_if_full(
                        &mut open,
                        if is_crowded { MAX_CONNECTIONS_WHEN_CROWDED } else { MAX_CONNECTIONS },
                    );
                    open.insert(tasks.spawn(session).id(), activity);
                    backoff.reset();
                    continue;
                }
                session.await;
                if started.elapsed() >= STABLE_AFTER {
                    backoff.reset();
                }
            }
            stop.run_until_cancelled(tokio::time::sleep(backoff.wait())).await;
        }
        tasks.join_all().await;
    }

    /// Tries once to open a connection. Returns it with the other end's address, or records the
    /// failure.
    pub(crate) async fn open_one(&self) -> Option<(Connection, String)> {
        let opened = match &self.endpoint {
            Endpoint::Listen(address, _) => self.newest_connection().await.unwrap_or_else(|| {
                let help =
                    Some("check that the other end is running and connects to this port".into());
                Err(LinkError { problem: format!("has no client connected on {address}"), help })
            }),
            _ => self.open().await,
        };
        opened.inspect_err(|error| self.fail(error)).ok()
    }

    pub(crate) fn record_open(
        self: &Arc<Self>,
        scope: &Arc<Scope>,
        peer: String,
    ) -> OpenConnection {
        self.health.opened();
        self.record_event(
            FoldRule::Recovery,
            scope,
            self.event(EventCode::LINK_OPENED).with("peer", &*peer),
        );
        OpenConnection { link: self.clone(), scope: scope.clone(), peer, opened: Instant::now() }
    }

    /// The scope of a new connection.
    pub(crate) fn scope(&self, device: Option<Device>, ip_address: Option<String>) -> Scope {
        let configured =
            self.serial_number.clone().map(|id| Device { id_type: DeviceIdType::SerialNumber, id });
        let address = Device { id_type: DeviceIdType::Address, id: self.endpoint.address().into() };
        let device = Some(configured.or(device).unwrap_or(address));
        Scope {
            device,
            ip_address,
            port: self.health.port(),
            ..crate::system::identity::scope(self.label.kind.entity_type(), &self.label.id)
        }
    }

    /// Accepts every waiting connection and keeps the newest. The older ones are most likely
    /// abandoned.
    async fn newest_connection(&self) -> Option<Result<(Connection, String), LinkError>> {
        let mut newest = timeout(OTHER_SIDE_WAIT, self.open()).await.ok()?;
        while newest.is_ok()
            && let Ok(Ok(newer)) = timeout(Duration::ZERO, self.open()).await
        {
            newest = Ok(newer);
        }
        Some(newest)
    }

    async fn open(&self) -> Result<(Connection, String), LinkError> {
        self.bind().await?;
        let OpenedWire { wire, peer, device, local_address } =
            self.opener.open_with(|peer| self.refuse(peer)).await?;
        let handle = ConnectionHandle::new(&self.context.stop, &self.context.budget);
        Ok((
            Connection { wire, scope: self.scope(Some(device), local_address).into(), handle },
            peer,
        ))
    }

    async fn bind(&self) -> Result<(), LinkError> {
        if let Some(address) = self.opener.bind().await? {
            self.health.listening(address);
            tracing::info!("{} is listening on {address}", self.label);
        }
        Ok(())
    }

    fn fail(&self, error: &LinkError) {
        if self.health.failed(error.to_string()) {
            tracing::warn!("{} {error}", self.label);
        }
        let draft = self
            .event(EventCode::LINK_FAILED)
            .because(&error.problem)
            .with("help", error.help.clone());
        self.context.outbox.submit_folded(FoldRule::Fault, &self.scope(None, None).into(), draft);
    }

    fn refuse(&self, peer: SocketAddr) {
        let address = peer.ip().to_canonical();
        let mut refused = lock(&self.refused);
        if refused.len() < MAX_NAMED_REFUSALS && refused.insert(address) {
            tracing::warn!("{} refuses {address}, which is not listed in `from`", self.label);
        }
        let who = if refused.contains(&address) { address.to_string() } else { "a client".into() };
        let draft = self
            .event(EventCode::LINK_CONNECTION_REFUSED)
            .with("peer", peer.to_string())
            .because(format!("{who} is not listed in `from`"));
        self.context.outbox.submit_folded(FoldRule::Fault, &self.scope(None, None).into(), draft);
    }

    /// Records that a connection opened or closed. HTTP clients connect for each request, so theirs
    /// are not recorded.
    fn record_event(&self, rule: FoldRule, scope: &Arc<Scope>, draft: Draft) {
        if self.label.kind != LinkKind::HttpEndpoint {
            self.context.outbox.submit_folded(rule, scope, draft);
        }
    }

    fn event(&self, code: EventCode) -> Draft {
        Draft::new(code)
            .with("side", self.label.side.as_str())
            .with("transport", self.endpoint.transport().to_string())
            .with("address", self.endpoint.address())
    }
}

/// An open connection, as its handler gets it.
pub(crate) struct Connection {
    pub(crate) wire: Wire,
    pub(crate) scope: Arc<Scope>,
    pub(crate) handle: ConnectionHandle,
}

/// A connection whose `LINK_OPENED` is recorded. `end` records its `LINK_CLOSED`.
pub(crate) struct OpenConnection {
    link: Arc<Link>,
    scope: Arc<Scope>,
    peer: String,
    opened: Instant,
}

impl OpenConnection {
    pub(crate) fn end(self, reason: &CloseReason) {
        let Self { link, scope, peer, opened } = self;
        link.health.closed();
        let is_serial = matches!(link.endpoint, Endpoint::Serial(..));
        let (cause, reason) = match reason {
            CloseReason::Stopped => ("stopped", "the agent closed it".into()),
            CloseReason::Evicted => ("evicted", "it gave way to a newer connection".into()),
            CloseReason::OtherSideMissing => {
                ("alone", "the relay's other side is not there".into())
            }
            CloseReason::Blocked => {
                ("blocked", "the outbox failed, and this link may not run unaudited".into())
            }
            CloseReason::Closed | CloseReason::Failed(_) if is_serial => {
                ("unplugged", "the serial device went away".into())
            }
            CloseReason::Closed => ("closed", "the other end closed it".into()),
            CloseReason::Failed(error) => ("error", error.to_string()),
        };
        let closed = link
            .event(EventCode::LINK_CLOSED)
            .with("peer", peer)
            .with("seconds", opened.elapsed().as_secs());
        link.record_event(FoldRule::Routine, &scope, closed.with("cause", cause).because(reason));
    }
}

fn evict_idlest_if_full(open: &mut HashMap<tokio::task::Id, ConnectionActivity>, limit: usize) {
    if open.len() >= limit
        && let Some(idlest) =
            open.iter().min_by_key(|(_, activity)| activity.last()).map(|(id, _)| *id)
        && let Some(activity) = open.remove(&idlest)
    {
        activity.evict();
    }
}
