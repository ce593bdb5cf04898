//! What the writer tells those who watch it.

use std::sync::Arc;

use labtap_protocols::audit::Scope;
use tokio::sync::watch;

use crate::config::OutboxSettings;
use crate::outbox::OutboxClock;

#[derive(Clone, Debug)]
pub(crate) struct WriterState {
    /// Why the last commit failed, if it did.
    pub(crate) write_error: Option<String>,
    pub(crate) refusals: Vec<Refusal>,
    pub(crate) retention: OutboxSettings,
    /// `None` until the outbox is open.
    pub(crate) clock: Option<OutboxClock>,
}

/// A source that the outbox has no room for.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Refusal {
    pub(crate) source: Arc<Scope>,
    pub(crate) reason: String,
}

/// Each change wakes the watchers.
pub(crate) struct StatePublisher(watch::Sender<WriterState>);

impl StatePublisher {
    pub(crate) fn new(retention: OutboxSettings) -> (Self, watch::Receiver<WriterState>) {
        let (sender, receiver) = watch::channel(WriterState {
            write_error: None,
            refusals: Vec::new(),
            retention,
            clock: None,
        });
        (Self(sender), receiver)
    }

    pub(super) fn opened(&self, clock: OutboxClock) {
        self.0.send_modify(|state| state.clock = Some(clock));
    }

    /// A commit has ended.
    pub(super) fn committed(&self, write_error: Option<String>) {
        let mut before = None;
        self.0.send_modify(|state| {
            before = std::mem::replace(&mut state.write_error, write_error.clone())
        });
        match &write_error {
            _ if write_error == before => {}
            Some(error) => tracing::error!("{error}"),
            None => tracing::info!("the outbox takes events again"),
        }
    }

    pub(super) fn set_refusals(&self, refusals: Vec<Refusal>) {
        let before = self.0.borrow().refusals.clone();
        if refusals != before {
            let new =
                refusals.iter().filter(|new| before.iter().all(|old| old.reason != new.reason));
            new.for_each(|refusal| tracing::error!("{}", refusal.reason));
            self.0.send_modify(|state| state.refusals = refusals);
        }
    }

    pub(super) fn set_retention(&self, retention: OutboxSettings) {
        self.0.send_modify(|state| state.retention = retention);
    }

    /// The outbox has changed outside a commit.
    pub(super) fn changed(&self) {
        self.0.send_modify(|_| {});
    }
}
