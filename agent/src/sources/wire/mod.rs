//! Links on which the agent is a bystander: a relay, which passes every byte on, and a tap, which
//! only listens.

mod bridge;
mod monitor;
mod pair;
mod pump;
mod tap;

use std::sync::Arc;

use labtap_protocols::instrument::observer::Observer;
pub(super) use tap::tap;

use super::instrument::Vitals;
use crate::config::{Endpoint, OnOutboxFailure};
use crate::links::Link;
use crate::system::task::Task;

/// The side of a link that messages or jobs come from, and how its traffic is recorded.
pub(super) struct Wiring {
    pub(super) link: Arc<Link>,
    pub(super) observer: Box<dyn Fn() -> Observer + Send + Sync>,
    pub(super) vitals: Arc<Vitals>,
    pub(super) on_failure: OnOutboxFailure,
    /// The other side, where that is a printer.
    pub(super) printer: Option<Arc<Link>>,
}

impl Wiring {
    /// Whether traffic must wait for the outbox to recover.
    fn is_blocked(&self) -> bool {
        self.on_failure == OnOutboxFailure::Block && self.link.context.outbox.fault().is_some()
    }
}

pub(super) fn relay(wiring: Wiring, other: Arc<Link>) -> Task {
    // A serial line has no connections to pair off.
    match [&wiring.link, &other].iter().any(|link| matches!(link.endpoint, Endpoint::Serial(..))) {
        true => Box::pin(bridge::run(wiring, other)),
        false => Box::pin(pair::run(wiring, other)),
    }
}
