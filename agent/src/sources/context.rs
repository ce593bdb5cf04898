//! What every source is given.

use std::sync::Arc;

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

impl SourceContext {
    pub(super) fn for_link(&self) -> LinkContext {
        LinkContext {
            outbox: self.outbox.clone(),
            health: self.health.clone(),
            budget: self.budget.for_new_link(),
            stop: self.stop.clone(),
        }
    }
}
