//! A store in memory, by the rules of the delivery protocol. In some schedules the real store runs
//! beside it, and the two must give the same replies.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use labtap_protocols::audit::{ChainLink, Hash, Head, Seq, StreamId};
use labtap_protocols::delivery::receipt::{
    CommonEvent, Conflict, ConflictKind, Receipt, read_payload_batch,
};
use labtap_store::{IfAbsent, IngestOutcome, Location, Store};

use super::world::host;

#[derive(Clone, Default)]
pub(super) struct Contents {
    chains: HashMap<StreamId, Vec<Hash>>,
    /// In the order in which they were stored.
    pub(super) lines: Vec<String>,
    pub(super) payloads: HashSet<Hash>,
}

pub(super) struct ModelStore {
    pub(super) contents: Contents,
    backup: Contents,
    real: Option<RealStore>,
}

struct RealStore {
    folder: PathBuf,
    store: Option<Store>,
}

impl ModelStore {
    /// With a `folder` from [`prepare`](Self::prepare), the real store runs there.
    pub(super) fn new(folder: Option<PathBuf>) -> Self {
        let mut real = folder.map(|folder| RealStore { folder, store: None });
        for name in ["store.db", "backup.db"] {
            real.iter_mut().for_each(|real| real.copy("empty.db", name));
        }
        Self { contents: Contents::default(), backup: Contents::default(), real }
    }

    pub(super) fn prepare(folder: &Path) {
        let mut real = RealStore { folder: folder.into(), store: None };
        real.open();
        real.copy("store.db", "empty.db");
    }

    pub(super) fn take_payloads(&mut self, payload_batch: &[u8]) {
        let payloads = read_payload_batch(payload_batch).unwrap();
        self.contents.payloads.extend(payloads.into_iter().map(|(sha256, _)| sha256));
    }

    pub(super) fn ingest(&mut self, body: &[u8]) -> IngestOutcome {
        let outcome = self.contents.ingest(body);
        if let Some(real) = &mut self.real {
            assert_eq!(real.open().ingest("agent", body).unwrap(), outcome);
        }
        outcome
    }

    pub(super) fn back_up(&mut self) {
        self.backup = self.contents.clone();
        self.real.iter_mut().for_each(|real| real.copy("store.db", "backup.db"));
    }

    pub(super) fn restore(&mut self) {
        self.contents = self.backup.clone();
        self.real.iter_mut().for_each(|real| real.copy("backup.db", "store.db"));
    }

    /// Checks the real store's chains, and that it has exactly the same lines of the agent.
    pub(super) fn verify(&mut self) {
        let Some(real) = &mut self.real else { return };
        real.open().verify(&[], &mut |_, _| {}).unwrap();
        let mut text = Vec::new();
        real.open().write_chains(&mut text).unwrap();
        let is_agents = |line: &&str| {
            self.contents.chains.contains_key(&ChainLink::parse(line.as_bytes()).unwrap().stream)
        };
        let lines: HashSet<_> = str::from_utf8(&text).unwrap().lines().filter(is_agents).collect();
        assert_eq!(lines, self.contents.lines.iter().map(String::as_str).collect());
    }
}

impl Contents {
    fn ingest(&mut self, body: &[u8]) -> IngestOutcome {
        let lines: Vec<_> = str::from_utf8(body).unwrap().lines().collect();
        let before = ChainLink::parse(lines[0].as_bytes()).unwrap().before();
        let chain = self.chains.entry(before.stream).or_insert_with(|| vec![Hash::ZERO]);
        let head = |chain: &[Hash]| Head {
            seq: Seq(chain.len() as u64 - 1),
            hash: chain[chain.len() - 1],
            ..before
        };
        let conflict = |error, head, common| {
            IngestOutcome::Conflict(Conflict { error, store: Receipt { head, common } })
        };
        let Some(known) = chain.get(before.seq.0 as usize + 1..) else {
            return conflict(ConflictKind::Gap, head(chain), None);
        };
        let hashes: Vec<_> = lines.iter().map(|line| Hash::of(line.as_bytes())).collect();
        let agreed = known.iter().zip(&hashes).take_while(|(ours, theirs)| ours == theirs).count();
        let common = agreed
            .checked_sub(1)
            .map(|last| CommonEvent { seq: Seq(before.seq.0 + agreed as u64), hash: hashes[last] });
        if chain[before.seq.0 as usize] != before.hash || agreed < known.len().min(lines.len()) {
            return conflict(ConflictKind::Fork, head(chain), common);
        }
        let common = common.filter(|_| known.len() > lines.len());
        chain.extend(&hashes[agreed..]);
        self.lines.extend(lines[agreed..].iter().map(|line| line.to_string()));
        IngestOutcome::Stored(Receipt { head: head(chain), common })
    }
}

impl RealStore {
    fn open(&mut self) -> &Store {
        let open =
            || Store::open(&Location::embedded(&self.folder), IfAbsent::Create, host()).unwrap();
        self.store.get_or_insert_with(open)
    }

    fn copy(&mut self, from: &str, to: &str) {
        self.store = None;
        std::fs::copy(self.folder.join(from), self.folder.join(to)).unwrap();
    }
}
