//! A link's live traffic, masked before it leaves the agent.

use std::collections::HashMap;
use std::sync::Arc;

use jiff::Timestamp;
use labtap_protocols::audit::{Direction, Scope};
use labtap_protocols::instrument::message::Protocol;
use labtap_protocols::instrument::trace::Tracer;
use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;

/// A viewer that falls further behind than this misses some traffic. The link never waits for it.
const MAX_QUEUED_READS: usize = 128;

/// With more connections than this, the viewer forgets them all. Each is then fully masked until
/// its next header.
const MAX_TRACERS: usize = 1024;

/// One read or write on a link, masked for display.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TraceLine {
    pub time: Timestamp,
    pub is_from_instrument: bool,
    pub text: String,
    /// How many reads or writes were missed before this one.
    pub missed: u64,
}

type TracedBytes = Arc<(Timestamp, String, Direction, Vec<u8>)>;

pub(crate) struct Trace {
    protocol: Protocol,
    shows_sample_ids: bool,
    pieces: broadcast::Sender<TracedBytes>,
}

pub(crate) struct TraceViewer {
    trace: Arc<Trace>,
    pieces: broadcast::Receiver<TracedBytes>,
    tracers: HashMap<(String, Direction), Tracer>,
}

impl Trace {
    pub(crate) fn new(protocol: Protocol, shows_sample_ids: bool) -> Self {
        Self { protocol, shows_sample_ids, pieces: broadcast::Sender::new(MAX_QUEUED_READS) }
    }

    pub(crate) fn add(&self, scope: &Scope, direction: Direction, bytes: &[u8]) {
        if self.pieces.receiver_count() > 0 {
            let _ = self
                .pieces
                .send((Timestamp::now(), scope.session_id.clone(), direction, bytes.into()).into());
        }
    }

    pub(crate) fn view(self: &Arc<Self>) -> TraceViewer {
        TraceViewer {
            trace: self.clone(),
            pieces: self.pieces.subscribe(),
            tracers: HashMap::new(),
        }
    }
}

impl TraceViewer {
    pub(crate) async fn next(&mut self) -> Option<TraceLine> {
        let mut missed = 0;
        loop {
            let piece = match self.pieces.recv().await {
                Ok(piece) => piece,
                Err(broadcast::error::RecvError::Closed) => return None,
                Err(broadcast::error::RecvError::Lagged(count)) => {
                    missed += count;
                    continue;
                }
            };
            if missed > 0 || self.tracers.len() >= MAX_TRACERS {
                self.tracers.clear();
            }
            let (time, session, direction, bytes) = &*piece;
            let new = || Tracer::new(self.trace.protocol, self.trace.shows_sample_ids);
            let text =
                self.tracers.entry((session.clone(), *direction)).or_insert_with(new).render(bytes);
            return Some(TraceLine {
                time: *time,
                is_from_instrument: *direction == Direction::Inbound,
                text,
                missed,
            });
        }
    }
}
