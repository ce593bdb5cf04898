//! `relay` mode: every byte passes on unchanged, and is recorded on the way.

mod serial;
mod tcp;
use std::sync::Arc;

use super::capture::Capture;
use crate::config::Endpoint;
use crate::links::Link;
use crate::system::task::Task;

pub(super) fn start(capture: Capture, other: Arc<Link>) -> Task {
    // A serial line has no connections, so it cannot be paired as two TCP ends are.
    match [&capture.link, &other].iter().any(|link| matches!(link.endpoint, Endpoint::Serial(..))) {
        true => Box::pin(serial::run(capture, other)),
        false => Box::pin(tcp::run(capture, other)),
    }
}
