//! Destinations. Each has its own thread and cursor, so one that is down does not delay the others.

pub(crate) mod backlog_file;
mod check;
mod context;
mod external;
mod heartbeat;
#[cfg(test)]
mod model;
mod skip;
mod state;
mod store;
mod store_client;

pub(crate) use check::check_connection;
pub(crate) use context::DestinationContext;
use external::ExternalDeliverer;
use labtap_common::delivery::{self, ExternalTarget};
pub(crate) use skip::SkipRequest;
use store::StoreDeliverer;
pub(crate) use store_client::ConnectionCheck;
use tokio_util::sync::CancellationToken;

use crate::Config;
use crate::system::task::Task;

/// The task that delivers to a destination until `stop`, or after `finish` until it has caught up.
pub(crate) fn start(
    context: DestinationContext,
    config: &Config,
    finish: CancellationToken,
    stop: CancellationToken,
) -> Task {
    match ExternalTarget::new(&context.destination) {
        Some(target) => {
            Box::pin(delivery::run(ExternalDeliverer::new(context, target), finish, stop))
        }
        None => Box::pin(delivery::run(StoreDeliverer::new(context, config), finish, stop)),
    }
}
