//! An agent and its store, in either of the modes that acknowledge.

use super::load::{Load, SentLog};
use super::relay::ANY_PORT;
use super::{Lab, Store, between, listening};

const ANALYZERS: &[&str] = &["hl7", "hl7", "astm"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mode {
    Answer,
    Relay,
}

impl Mode {
    pub(crate) const BOTH: [Self; 2] = [Self::Answer, Self::Relay];

    /// The settings of the links `hl7` and `astm`. For a relay, also the agent that acts as its
    /// LIS, which runs until it is dropped.
    pub(crate) fn links(self) -> (String, Option<Lab>) {
        let answering = listening("hl7") + &listening("astm");
        if self == Self::Answer {
            return (answering, None);
        }
        let lis = Lab::started(&answering);
        let relay =
            |id| between("relay", id, ANY_PORT, &format!("connect = {:?}", lis.address(id)));
        (relay("hl7") + &relay("astm"), Some(lis))
    }
}

pub(crate) struct Fixture {
    pub(crate) lab: Lab,
    pub(crate) store: Store,
    pub(crate) links: String,
    _lis: Option<Lab>,
}

impl Fixture {
    pub(crate) fn new(mode: Mode) -> Self {
        let (store, (links, lis)) = (Store::started(), mode.links());
        Self { lab: Lab::new(&(links.clone() + &store.destination())), store, links, _lis: lis }
    }

    pub(crate) fn started(mode: Mode) -> Self {
        let mut bench = Self::new(mode);
        bench.lab.start();
        bench
    }

    pub(crate) fn load(&self) -> Load {
        Load::start(&self.lab, ANALYZERS)
    }

    /// Stops the store, sends traffic, and returns the record of what was sent.
    pub(crate) fn backlog(&mut self, messages: usize) -> SentLog {
        self.lab.wait_until_delivered();
        self.store.stop();
        let load = self.load();
        load.wait_for_more(messages);
        load.finish()
    }

    pub(crate) fn assert_all_stored(&mut self, sent_log: &SentLog) {
        sent_log.assert_all_stored(&mut self.lab, &self.store);
    }
}
