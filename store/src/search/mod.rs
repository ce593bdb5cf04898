//! Finds events. Every read is committed as an event before its result is returned.

pub(crate) mod filter;
mod list;
mod parameters;
mod payloads;
pub(crate) mod query;

pub(crate) use filter::Filter;
use labtap_protocols::audit::{Draft, EventCode};
pub(crate) use parameters::Parameters;

use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;

impl Store {
    pub(crate) fn record_read(&self, actor: &Actor, draft: Draft) -> Result<(), Error> {
        self.record(actor, ("audit_log", "events"), draft)
    }
}

pub(crate) fn log_accessed_event(count: usize) -> Draft {
    Draft::new(EventCode::AUDIT_LOG_ACCESSED).with("record_count", count)
}
