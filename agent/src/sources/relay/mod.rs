//! `relay` mode: every byte passes on unchanged, and is recorded on the way.

mod serial;
mod tcp;
use std::sync::Arc;

use super::capture::Wiring;
use crate::config::Endpoint;
use crate::links::Link;
use crate::system::task::Task;

pub(super) fn start(wiring: Wiring, other: Arc<Link>) -> Task {
    // A serial line has no connections to pair off.
    match [&wiring.link, &other].iter().any(|link| matches!(link.endpoint, Endpoint::Serial(..))) {
        true => Box::pin(serial::run(wiring, other)),
        false => Box::pin(tcp::run(wiring, other)),
    }
}
