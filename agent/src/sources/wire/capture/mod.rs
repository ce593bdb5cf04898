//! Records traffic that the agent does not answer. Relays and taps both use it.

pub(super) mod chunks;
mod gate;
pub(super) mod recorder;

use std::sync::Arc;

use labtap_protocols::instrument::observer::Observer;

use crate::config::OnOutboxFailure;
use crate::links::Link;
use crate::sources::link_monitor::LinkMonitor;

/// The side of a link that messages or print jobs come from, and how its traffic is recorded.
pub(crate) struct Capture {
    pub(super) link: Arc<Link>,
    pub(super) observer: Box<dyn Fn() -> Observer + Send + Sync>,
    pub(super) monitor: Arc<LinkMonitor>,
    pub(super) on_failure: OnOutboxFailure,
    /// The other side, if that is a printer.
    pub(super) printer: Option<Arc<Link>>,
}

impl Capture {
    /// Whether traffic must wait for the outbox to recover.
    pub(super) fn is_blocked(&self) -> bool {
        let Link { label, context, .. } = &*self.link;
        self.on_failure == OnOutboxFailure::Block
            && context.outbox.is_failing(label.kind.entity_type(), &label.id)
    }
}
