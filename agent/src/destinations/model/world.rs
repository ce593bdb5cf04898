//! One agent and its two stores, and what can happen to them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use labtap_common::delivery::DeliveryFailure;
use labtap_common::settings::{Period, Size};
use labtap_protocols::audit::{Draft, EventCode, Hash, Host, Payload, Scope};
use labtap_protocols::instrument::session::CommitOutcome;
use labtap_store::IngestOutcome;
use tokio::sync::oneshot;

use super::store::ModelStore;
use crate::config::{OutboxSettings, PayloadPolicy};
use crate::destinations::state::{DeliveryState, NextStep, StoreReply};
use crate::outbox::{Batch, Custody, OutboxPolicy, SteppedWriter, Submission};

const DESTINATIONS: [&str; 2] = ["first", "second"];

/// A message's link is one of these. Only the first acknowledges, so only its payloads are only copies.
const LINKS: [(&str, Custody); 2] = [("answer", Custody::OnlyCopy), ("relay", Custody::Copy)];

/// A number in an action picks a link or a destination.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Action {
    /// A message on one link, with a payload of this size.
    Capture(usize, usize),
    /// A message on each link, in one commit.
    CaptureBoth(usize),
    Deliver(usize, Network),
    Crash,
    /// Everything that is delivered passes its retention.
    Expire,
    BackUpStore(usize),
    RestoreStore(usize),
    ImagePc,
    RestorePc,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Network {
    Works,
    LosesRequest,
    LosesReply,
    /// The reply is read only at this destination's next turn.
    DelaysReply,
    RefusesSize,
}

/// What differs from one schedule's agent to another's.
#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) payloads: PayloadPolicy,
    pub(super) quota: u64,
    pub(super) move_step: u64,
}

/// A message that was offered to the outbox.
pub(super) struct Message {
    pub(super) custody: Custody,
    pub(super) sha256: Hash,
    pub(super) outcome: CommitOutcome,
    /// The PC was restored to a time before it. It is either in a store or lost for good.
    pub(super) is_rolled_back: bool,
}

/// What has happened that excuses some rule.
#[derive(Default)]
pub(super) struct History {
    /// For each destination, how many forks it has asked for.
    pub(super) forks: [usize; 2],
    pub(super) has_store_lost: [bool; 2],
    pub(super) has_expired: bool,
    pub(super) has_crashed: bool,
    /// A PC that is restored to a time before a fork cannot know that the fork moved its events.
    pub(super) has_undone_fork: bool,
    /// Whether a crash or a commit came in the middle of a fork's move.
    pub(super) has_interrupted_move: bool,
}

pub(super) struct World {
    folder: PathBuf,
    pub(super) settings: Settings,
    agent: Option<Agent>,
    pub(super) stores: [ModelStore; 2],
    pub(super) messages: Vec<Message>,
    pub(super) history: History,
    /// How many messages and forks there had been when the PC was imaged.
    image: Option<(usize, [usize; 2])>,
}

struct Agent {
    writer: SteppedWriter,
    deliveries: [Delivery; 2],
}

struct Delivery {
    state: DeliveryState,
    delayed: Option<(Batch, StoreReply)>,
    fork: Option<oneshot::Receiver<CommitOutcome>>,
}

pub(super) fn host() -> Host {
    let [site_id, workstation_id, machine_id, pc_name, app_id] =
        ["S", "W", "M", "P", "A"].map(Into::into);
    Host { site_id, workstation_id, machine_id, pc_name, ip_address: None, app_id }
}

impl World {
    /// Makes a folder that any number of worlds can use, one after another.
    pub(super) fn prepare(folder: &Path, settings: Settings) {
        DESTINATIONS.iter().for_each(|name| ModelStore::prepare(&folder.join(name)));
        // An empty ballast saves writing a real one.
        std::fs::write(folder.join("ballast"), "").unwrap();
        drop(SteppedWriter::open(&folder.join("empty.db"), settings.policy()));
    }

    pub(super) fn new(folder: &Path, settings: Settings, has_real_stores: bool) -> Self {
        let world = Self {
            folder: folder.into(),
            settings,
            agent: None,
            stores: DESTINATIONS
                .map(|name| ModelStore::new(has_real_stores.then(|| folder.join(name)))),
            messages: Vec::new(),
            history: History::default(),
            image: None,
        };
        world.copy("empty.db", "outbox.db");
        world
    }

    pub(super) fn writer(&mut self) -> &mut SteppedWriter {
        &mut self.agent().writer
    }

    pub(super) fn act(&mut self, action: Action) {
        let is_moving = self.agent.as_ref().is_some_and(|agent| agent.writer.is_moving_backlog());
        self.history.has_interrupted_move |= is_moving && !matches!(action, Action::Deliver(..));
        match action {
            Action::Capture(link, bytes) => self.capture(&[link], bytes),
            Action::CaptureBoth(bytes) => self.capture(&[0, 1], bytes),
            Action::Deliver(to, network) => _ = self.deliver(to, network),
            Action::Crash => self.crash(),
            Action::Expire => {
                let usual = self.settings.policy();
                let zero = Period(Duration::ZERO);
                let retention =
                    OutboxSettings { keep_delivered: zero, keep_payloads: zero, ..usual.retention };
                self.writer().set_policy(OutboxPolicy { retention, ..usual.clone() });
                self.writer().set_policy(usual);
                self.history.has_expired = true;
            }
            Action::BackUpStore(to) => self.stores[to].back_up(),
            Action::RestoreStore(to) => {
                self.stores[to].restore();
                self.history.has_store_lost[to] = true;
                // A restore takes long enough that at least one request of a busy agent fails.
                if let Some(agent) = &self.agent {
                    if agent.deliveries[to].delayed.is_some() {
                        self.deliver(to, Network::Works);
                    }
                    while self.agent().deliveries[to].fork.is_some() {
                        self.deliver(to, Network::Works);
                    }
                    self.deliver(to, Network::LosesRequest);
                }
            }
            Action::ImagePc => {
                self.crash();
                self.image = Some((self.messages.len(), self.history.forks));
                self.copy("outbox.db", "image.db");
            }
            Action::RestorePc => {
                let Some((imaged, forks)) = self.image else { return };
                self.crash();
                self.copy("image.db", "outbox.db");
                self.messages[imaged..]
                    .iter_mut()
                    .for_each(|message| message.is_rolled_back = true);
                self.history.has_undone_fork |= forks != self.history.forks;
            }
        }
    }

    /// Takes one turn of a destination's delivery. Returns false if there was nothing to do.
    pub(super) fn deliver(&mut self, to: usize, network: Network) -> bool {
        let forwards = self.settings.payloads == PayloadPolicy::Forward;
        self.agent();
        let Agent { writer, deliveries } = self.agent.as_mut().unwrap();
        let (delivery, store) = (&mut deliveries[to], &mut self.stores[to]);
        if let Some(fork) = &mut delivery.fork {
            writer.step();
            if let Ok(outcome) = fork.try_recv() {
                assert_eq!(outcome, CommitOutcome::Stored);
                delivery.fork = None;
                delivery.state.forked(&writer.db().reader).unwrap();
            }
            return true;
        }
        let (batch, reply) = match delivery.delayed.take() {
            Some(delayed) => delayed,
            None => {
                let reader = &writer.db().reader;
                let Some(batch) = delivery.state.batch(reader).unwrap() else {
                    let is_moving = writer.is_moving_backlog();
                    writer.step();
                    return is_moving;
                };
                let mut ids = batch.payloads.clone();
                while forwards && network != Network::LosesRequest && !ids.is_empty() {
                    store.take_payloads(&reader.payload_batch(&mut ids, 20_000).unwrap());
                }
                let reply = send(store, &batch, network);
                if network == Network::DelaysReply {
                    delivery.delayed = Some((batch, reply));
                    return true;
                }
                (batch, reply)
            }
        };
        let before = delivery.state.cursor();
        let step = delivery.state.read_reply(reply, &batch, &writer.db().reader);
        if let Some(cursor) = delivery.state.cursor().filter(|cursor| Some(*cursor) != before) {
            writer.move_cursor(DESTINATIONS[to], cursor);
        }
        if let Ok(NextStep::Fork(fork)) = step {
            delivery.fork = Some(writer.fork(fork));
            self.history.forks[to] += 1;
        }
        true
    }

    fn capture(&mut self, links: &[usize], bytes: usize) {
        let first = self.messages.len();
        let submission = |(link, number): (&usize, usize)| {
            let (id, custody) = LINKS[*link];
            let scope = Scope { entity_id: id.into(), ..Scope::default() };
            let payload = Payload::new([&number.to_be_bytes()[..], &vec![0; bytes]].concat());
            let sha256 = payload.sha256();
            let draft = Draft::new(EventCode::QC_RECORDED).with("n", number).with_payload(payload);
            (
                Submission { custody, ..Submission::event(&Arc::new(scope), draft) },
                (custody, sha256),
            )
        };
        let (group, facts): (_, Vec<_>) = links.iter().zip(first..).map(submission).unzip();
        for ((custody, sha256), outcome) in facts.into_iter().zip(self.writer().commit(group)) {
            self.messages.push(Message { custody, sha256, outcome, is_rolled_back: false });
        }
    }

    /// Cursors that were not saved, and gaps that were not reported, are gone.
    fn crash(&mut self) {
        self.history.has_crashed = true;
        self.agent = None;
    }

    fn agent(&mut self) -> &mut Agent {
        self.agent.get_or_insert_with(|| {
            let writer =
                SteppedWriter::open(&self.folder.join("outbox.db"), self.settings.policy());
            let state = |id| DeliveryState::new(id, writer.db().cursors.get(id).copied());
            let deliveries =
                DESTINATIONS.map(|id| Delivery { state: state(id), delayed: None, fork: None });
            Agent { writer, deliveries }
        })
    }

    fn copy(&self, from: &str, to: &str) {
        std::fs::copy(self.folder.join(from), self.folder.join(to)).unwrap();
    }
}

impl Settings {
    fn policy(self) -> OutboxPolicy {
        OutboxPolicy {
            host: host(),
            payloads: self.payloads,
            retention: OutboxSettings { quota: Size(self.quota), ..OutboxSettings::default() },
            destinations: DESTINATIONS.map(Into::into).into(),
            sources: LINKS.len() as u64,
            move_step: self.move_step,
        }
    }
}

fn send(store: &mut ModelStore, batch: &Batch, network: Network) -> StoreReply {
    let lost = || StoreReply::TimedOut(DeliveryFailure::new("lost"));
    match network {
        Network::LosesRequest => lost(),
        Network::RefusesSize => StoreReply::TooLarge,
        _ => match store.ingest(&batch.body) {
            _ if network == Network::LosesReply => lost(),
            IngestOutcome::Stored(receipt) => StoreReply::Receipt(receipt),
            IngestOutcome::Conflict(conflict) => StoreReply::Conflict(conflict),
            refusal => panic!("{refusal:?}"),
        },
    }
}
