//! The long-running work of a source or a destination.

use std::pin::Pin;

use tokio_util::sync::CancellationToken;

/// It ends only when it is told to stop.
pub(crate) type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

pub(crate) fn until_stopped(
    stop: CancellationToken,
    work: impl Future<Output = ()> + Send + 'static,
) -> Task {
    Box::pin(async move { stop.run_until_cancelled(work).await.unwrap_or_default() })
}
