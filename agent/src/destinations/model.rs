//! Runs the real outbox, delivery state and store through seeded schedules of faults. The result is
//! checked against a plain list of what was acknowledged. `LABTAP_SCHEDULES` sets the number of
//! schedules.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use labtap_common::delivery::DeliveryFailure;
use labtap_common::settings::Period;
use labtap_protocols::audit::{Draft, EventCode, Host};
use labtap_store::{IfAbsent, IngestOutcome, Location, Store};
use serde_json::Value;

use super::state::{DeliveryState, NextStep, StoreReply};
use crate::config::{OutboxSettings, PayloadPolicy};
use crate::outbox::prune::PruneReason;
use crate::outbox::{OutboxDb, OutboxPolicy, Submission};

const DESTINATION: &str = "store";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    Capture,
    Deliver,
    LoseRequest,
    LoseReply,
    TooLarge,
    Crash,
    Prune,
    BackUpStore,
    RestoreStore,
    ImagePc,
    RestorePc,
}

struct World {
    folder: PathBuf,
    agent: Option<(OutboxDb, DeliveryState)>,
    store: Option<Store>,
    /// For each acknowledged event, by its number: whether it must reach the store.
    must_arrive: Vec<bool>,
    /// How many events had been acknowledged, and how many forks made, when the PC was imaged.
    image: Option<(usize, usize)>,
    forks: usize,
    has_backup: bool,
    has_store_lost: bool,
    has_pruned: bool,
    /// A PC that is restored to a time before a fork cannot know that the fork moved its events.
    may_repeat: bool,
}

fn host() -> Host {
    let [site_id, workstation_id, machine_id, pc_name, app_id] =
        ["S", "W", "M", "P", "A"].map(Into::into);
    Host { site_id, workstation_id, machine_id, pc_name, ip_address: None, app_id }
}

impl World {
    fn new(folder: &Path) -> Self {
        let _ = std::fs::remove_file(folder.join("outbox.db"));
        let world = Self {
            folder: folder.into(),
            agent: None,
            store: None,
            must_arrive: Vec::new(),
            image: None,
            forks: 0,
            has_backup: false,
            has_store_lost: false,
            has_pruned: false,
            may_repeat: false,
        };
        world.copy("empty/store.db", "store.db");
        world
    }

    fn agent(&mut self) -> &mut (OutboxDb, DeliveryState) {
        self.agent.get_or_insert_with(|| {
            let retention = OutboxSettings {
                keep_delivered: Period(Duration::ZERO),
                ..OutboxSettings::default()
            };
            let policy = OutboxPolicy {
                host: host(),
                payloads: PayloadPolicy::None,
                retention,
                destinations: vec![DESTINATION.into()],
                sources: 1,
                move_step: 500,
            };
            let db = OutboxDb::open(&self.folder.join("outbox.db"), policy).unwrap();
            let state = DeliveryState::new(DESTINATION, db.cursors.get(DESTINATION).copied());
            (db, state)
        })
    }

    fn store(&mut self) -> &Store {
        self.store.get_or_insert_with(|| open_store(&self.folder))
    }

    fn copy(&self, from: &str, to: &str) {
        std::fs::copy(self.folder.join(from), self.folder.join(to)).unwrap();
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Capture => {
                let draft = Draft::new(EventCode::QC_RECORDED).with("n", self.must_arrive.len());
                let (db, _) = self.agent();
                db.append([&mut Submission::event(&db.scope, draft)]).unwrap();
                self.must_arrive.push(true);
            }
            Action::Deliver | Action::LoseRequest | Action::LoseReply | Action::TooLarge => {
                self.deliver(action);
            }
            // A cursor that was not saved is gone.
            Action::Crash => self.agent = None,
            Action::Prune => self.has_pruned |= self.agent().0.prune(PruneReason::Age).unwrap(),
            Action::BackUpStore => {
                self.store = None;
                self.has_backup = true;
                self.copy("store.db", "backup.db");
            }
            Action::RestoreStore => {
                self.store = None;
                self.has_store_lost = true;
                self.copy(if self.has_backup { "backup.db" } else { "empty/store.db" }, "store.db");
                // A restore takes long enough that at least one request of a busy agent fails.
                if self.agent.is_some() {
                    self.deliver(Action::LoseRequest);
                }
            }
            Action::ImagePc => {
                self.agent();
                self.agent = None;
                self.image = Some((self.must_arrive.len(), self.forks));
                self.copy("outbox.db", "image.db");
            }
            Action::RestorePc => {
                let Some((imaged, forks)) = self.image else { return };
                self.agent = None;
                self.copy("image.db", "outbox.db");
                // Events that were captured after the image are either in the store or lost for
                // good.
                self.must_arrive[imaged..].fill(false);
                self.may_repeat |= forks < self.forks;
            }
        }
    }

    /// Returns false if there was nothing to send.
    fn deliver(&mut self, fault: Action) -> bool {
        let (db, state) = self.agent();
        let Some(batch) = state.batch(&db.reader).unwrap() else { return false };
        let lost = || StoreReply::TimedOut(DeliveryFailure::new("lost"));
        let reply = match fault {
            Action::LoseRequest => lost(),
            Action::TooLarge => StoreReply::TooLarge,
            _ => match self.store().ingest("agent", &batch.body).unwrap() {
                _ if fault == Action::LoseReply => lost(),
                IngestOutcome::Stored(receipt) => StoreReply::Receipt(receipt),
                IngestOutcome::Conflict(conflict) => StoreReply::Conflict(conflict),
                refusal => panic!("{refusal:?}"),
            },
        };
        let (db, state) = self.agent();
        let step = state.read_reply(reply, &batch, &db.reader);
        if let Some(cursor) = state.cursor() {
            db.move_cursor(DESTINATION.into(), cursor);
        }
        if let Ok(NextStep::Fork(fork)) = step {
            db.fork(&fork).and_then(|()| state.forked(&db.reader)).unwrap();
            self.forks += 1;
        }
        true
    }

    fn judge(&mut self) -> Result<(), String> {
        self.act(Action::Capture);
        (0..200).find(|_| !self.deliver(Action::Deliver)).ok_or("the backlog never drains")?;
        self.agent().0.reader.verify(|_, _| {}).map_err(|error| error.to_string())?;
        self.store().verify(&[], &mut |_, _| {}).map_err(|error| error.to_string())?;
        let mut lines = Vec::new();
        self.store().write_chains(&mut lines).unwrap();
        let events = serde_json::Deserializer::from_slice(&lines).into_iter::<Value>();
        let events: Vec<_> = events.map(Result::unwrap).collect();
        let numbers: Vec<_> =
            events.iter().filter_map(|event| event["context"]["n"].as_u64()).collect();
        if !self.may_repeat && !numbers.is_sorted_by(|a, b| a < b) {
            return Err(format!("repeated or out of order: {numbers:?}"));
        }
        let stored: HashSet<_> = numbers.into_iter().collect();
        let lost = (0..)
            .zip(&self.must_arrive)
            .find(|(n, must_arrive)| **must_arrive && !stored.contains(n));
        let is_loss_reported = events.iter().any(|event| event["context"]["cause"] == "gap");
        match lost {
            Some(_) if self.has_store_lost && self.has_pruned && is_loss_reported => Ok(()),
            Some((n, _)) => Err(format!("event {n} is lost without a word")),
            None => Ok(()),
        }
    }
}

fn open_store(folder: &Path) -> Store {
    Store::open(&Location::embedded(folder), IfAbsent::Create, host()).unwrap()
}

fn schedule(seed: u64) -> Vec<Action> {
    use Action::*;
    let mut random = fastrand::Rng::with_seed(seed);
    // Each schedule uses only some kinds of fault. A fault that excuses a rule is then often
    // absent, so the rule is still tested.
    let faults = [
        LoseRequest,
        LoseReply,
        TooLarge,
        Crash,
        Prune,
        BackUpStore,
        RestoreStore,
        ImagePc,
        RestorePc,
    ];
    let mut pool: Vec<_> = faults.into_iter().filter(|_| random.u8(..3) > 0).collect();
    pool.extend([Capture, Capture, Capture, Deliver, Deliver, Deliver, Deliver]);
    (0..random.usize(5..40)).map(|_| pool[random.usize(..pool.len())]).collect()
}

#[test]
fn nothing_acknowledged_is_lost_repeated_or_reordered_and_every_loss_is_an_event() {
    let schedules: u64 =
        std::env::var("LABTAP_SCHEDULES").map_or(500, |count| count.parse().unwrap());
    let run = |half: u64| {
        // Use a folder in memory if there is one. Other tests cover syncs.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        drop(open_store(&folder.path().join("empty")));
        for seed in (half..schedules).step_by(2) {
            let mut world = World::new(folder.path());
            let actions = schedule(seed);
            actions.iter().for_each(|action| world.act(*action));
            world.judge().unwrap_or_else(|fault| panic!("seed {seed}: {fault}, after {actions:?}"));
        }
    };
    std::thread::scope(|threads| {
        [0, 1].map(|half| threads.spawn(move || run(half))).map(|thread| thread.join().unwrap())
    });
}
