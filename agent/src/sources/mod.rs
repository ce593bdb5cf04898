//! Sources: each turns something that happens at the bench into submissions to the outbox.

pub(crate) mod instrument;
pub(crate) mod lifecycle;
mod wire;

use std::pin::Pin;
use std::sync::{Arc, Mutex};

use labtap_protocols::audit::PseudonymKey;
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;

use crate::health::{Health, lock};
use crate::links::Budget;
use crate::outbox::{Outbox, Reader};

/// A source at work. It ends only when it is told to stop.
pub(crate) type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// What every source is given.
#[derive(Clone)]
pub(crate) struct Surroundings {
    pub(crate) outbox: Outbox,
    pub(crate) reader: Arc<Mutex<Reader>>,
    pub(crate) health: Arc<Health>,
    pub(crate) key: PseudonymKey,
    pub(crate) budget: Budget,
    pub(crate) stop: CancellationToken,
}

impl Surroundings {
    /// What a source noted in an earlier run.
    fn recall<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        serde_json::from_str(&lock(&self.reader).note(key).ok()??).ok()
    }
}
