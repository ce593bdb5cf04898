//! What the writer tells those who watch it.

use tokio::sync::watch;

use crate::outbox::OutboxClock;

#[derive(Clone, Debug)]
pub(crate) struct WriterState {
    /// Why the outbox takes no traffic, if it does not.
    pub(crate) write_error: Option<String>,
    pub(crate) quota: u64,
    /// `None` until the outbox is open.
    pub(crate) clock: Option<OutboxClock>,
}

/// Each of its calls wakes the watchers.
pub(crate) struct StatePublisher(watch::Sender<WriterState>);

impl StatePublisher {
    pub(crate) fn new(quota: u64) -> (Self, watch::Receiver<WriterState>) {
        let (sender, receiver) =
            watch::channel(WriterState { write_error: None, quota, clock: None });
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

    pub(super) fn has_error(&self) -> bool {
        self.0.borrow().write_error.is_some()
    }

    pub(super) fn set_quota(&self, quota: u64) {
        self.0.send_modify(|state| state.quota = quota);
    }

    /// The outbox has changed outside a commit.
    pub(super) fn changed(&self) {
        self.0.send_modify(|_| {});
    }
}
