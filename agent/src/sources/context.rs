//! What every source is given.

use std::sync::Arc;

use jiff::tz::TimeZone;
use labtap_protocols::audit::PseudonymKey;
use tokio_util::sync::CancellationToken;

use crate::health::Health;
use crate::links::LinkContext;
use crate::outbox::Outbox;
use crate::system::budget::Budget;
use crate::system::data_dir::DataDir;

#[derive(Clone)]
pub(crate) struct SourceContext {
    pub(crate) outbox: Outbox,
    pub(crate) health: Arc<Health>,
    pub(crate) data_dir: DataDir,
    pub(crate) key: PseudonymKey,
    pub(crate) budget: Budget,
    pub(crate) stop: CancellationToken,
}

/// What a relay or tap is given in place of a [`SourceContext`]. Nothing in it can reach the disk.
pub(crate) struct WireContext {
    pub(super) link: LinkContext,
    pub(super) key: PseudonymKey,
    pub(super) zone: TimeZone,
}

impl SourceContext {
    /// Call it before going to the wire thread, because finding the time zone reads a file.
    pub(crate) fn for_wire(&self) -> WireContext {
        let zone = TimeZone::try_system().unwrap_or(TimeZone::UTC);
        WireContext { link: self.for_link(), key: self.key.clone(), zone }
    }

    pub(super) fn for_link(&self) -> LinkContext {
        LinkContext {
            outbox: self.outbox.submitter.clone(),
            health: self.health.clone(),
            budget: self.budget.for_new_link(),
            stop: self.stop.clone(),
        }
    }
}
