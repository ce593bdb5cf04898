//! Tells a store that this agent is alive, and how it is doing. A heartbeat is not an event, and
//! writes nothing to disk.

use std::time::Duration;

use jiff::Timestamp;
use labtap_protocols::audit::{Host, format_time};
use serde_json::{Value, json};

use crate::config::Side;
use crate::health::status::Status;

pub(super) const PERIOD: Duration = Duration::from_mins(1);

/// Lists are cut to this length, to stay under the store's size limit.
const MAX_LIST_ITEMS: usize = 200;

pub(super) fn describe(host: &Host, status: &Status, destination: &str) -> Value {
    let now = Timestamp::now();
    let ours = status.destinations.iter().find(|status| status.id == destination);
    let links =
        status.links.iter().filter(|link| link.side == Side::Link).take(MAX_LIST_ITEMS).map(
            |link| {
                let heard =
                    link.last_message.map(|heard| now.duration_since(heard).as_secs().max(0));
                json!({
                    "id": link.id,
                    "state": link.state,
                    "last_heard_seconds": heard,
                    "messages": link.messages,
                })
            },
        );
    json!({
        "v": 1,
        "stream": Some(status.outbox.stream).filter(|stream| !stream.0.is_nil()),
        "seq": status.outbox.seq,
        "time": format_time(now),
        "site_id": host.site_id,
        "workstation_id": host.workstation_id,
        "machine_id": host.machine_id,
        "pc_name": host.pc_name,
        "version": env!("CARGO_PKG_VERSION"),
        "interval_seconds": PERIOD.as_secs(),
        "backlog": ours.map_or(0, |ours| ours.backlog),
        "oldest_waiting_seconds": ours.map_or(0, |ours| ours.oldest_waiting_seconds),
        "days_left": status.outbox.days_left,
        "warnings": status.warnings.iter().take(MAX_LIST_ITEMS).collect::<Vec<_>>(),
        "healthy": status.healthy,
        "problems": status.problems.iter().take(MAX_LIST_ITEMS).collect::<Vec<_>>(),
        "links": links.collect::<Vec<_>>(),
    })
}
