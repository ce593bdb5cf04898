//! A relay with a serial line on at least one side. Each side is opened separately, and has one
//! connection at a time. Bytes pass while both sides are open.

use std::sync::Arc;
use std::time::Duration;

use labtap_protocols::audit::Direction;
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

use crate::config::Endpoint;
use crate::links::{CloseReason, Connection, ConnectionSlot, Link};
use crate::sources::wire::capture::chunks::{Chunk, ObservedReader};
use crate::sources::wire::capture::recorder::Recorder;
use crate::sources::wire::capture::{Capture, chunks};

/// How long bytes wait for a side that is still opening. Older bytes would confuse that side, so
/// they are only recorded.
const STALE_AFTER: Duration = Duration::from_millis(250);

/// How long a client that has closed its sending half may stay idle while it waits for a reply.
const HALF_OPEN_TIME: Duration = Duration::from_secs(15);

struct SerialRelay {
    capture: Capture,
    recorder: Recorder,
    links: [Arc<Link>; 2],
    slots: [ConnectionSlot; 2],
    /// The channel to each side's writer, while that side is open.
    writers: watch::Sender<[Option<mpsc::Sender<Chunk>>; 2]>,
}

pub(super) async fn run(capture: Capture, other: Arc<Link>) {
    let recorder = Recorder::new(&capture, capture.link.scope(None, None).into());
    let links = [capture.link.clone(), other];
    let relay = Arc::new(SerialRelay {
        capture,
        recorder,
        links,
        slots: Default::default(),
        writers: watch::Sender::default(),
    });
    let [device, other] = Direction::BOTH.map(|side| {
        let waiting = relay.clone();
        let serving = relay.clone();
        let ready = move || waiting.clone().ready(side);
        relay.links[side.index()]
            .clone()
            .run_when(ready, move |connection| serving.clone().serve(side, connection))
    });
    relay.recorder.record_while(async { tokio::join!(device, other) }).await;
}

impl SerialRelay {
    /// A side that connects out waits until the serial line is open.
    async fn ready(self: Arc<Self>, side: Direction) {
        if matches!(self.links[side.index()].endpoint, Endpoint::Connect(_)) {
            self.writer(side.opposite()).await;
        }
    }

    async fn serve(self: Arc<Self>, side: Direction, connection: Connection) -> CloseReason {
        if self.capture.is_blocked() {
            return CloseReason::Blocked;
        }
        let Connection { wire, scope, handle } = connection;
        let slot = &self.slots[side.index()];
        // Print jobs wait their turn, because a new job must not interrupt another.
        let _slot = match self.capture.printer.is_some() && side == Direction::Inbound {
            true => slot.wait().await,
            false => slot.take(&handle).await,
        };
        if side == Direction::Inbound {
            self.recorder.set_device(&scope);
        }
        let (reader, mut writer) = tokio::io::split(wire);
        let (sender, chunks) = chunks::channel();
        self.writers.send_modify(|writers| writers[side.index()] = Some(sender));
        let endpoint = &self.links[side.index()].endpoint;
        let read = async {
            let reason = self
                .forward(
                    ObservedReader::new(reader, side, &self.recorder, &handle),
                    side.opposite(),
                )
                .await;
            if matches!((&reason, endpoint), (CloseReason::Closed, Endpoint::Listen(..)))
                && self.capture.printer.is_none()
            {
                handle.activity.idle_for(HALF_OPEN_TIME).await;
            }
            reason
        };
        let reason = tokio::select! {
            biased;
            () = self.recorder.gate.blocked() => CloseReason::Blocked,
            reason = handle.closing() => reason,
            // Close a TCP side when the other side is gone. Closing a serial port would tell its
            // device nothing, so it stays open.
            () = self.wait_until_gone(side.opposite()), if !matches!(endpoint, Endpoint::Serial(..)) => CloseReason::OtherSideMissing,
            reason = read => reason,
            Err(reason) = chunks::write_chunks(chunks, &mut writer, &self.recorder) => reason,
        };
        self.writers.send_modify(|writers| writers[side.index()] = None);
        self.recorder.close(side);
        reason
    }

    async fn forward(
        &self,
        mut reader: ObservedReader<'_, impl tokio::io::AsyncRead + Unpin>,
        to: Direction,
    ) -> CloseReason {
        loop {
            let chunk = match reader.next().await {
                Ok(chunk) => chunk,
                Err(reason) => return reason,
            };
            let is_passed = match timeout(STALE_AFTER, self.writer(to)).await {
                Ok(Some(writer)) => chunks::send(&writer, chunk).await,
                _ => false,
            };
            if !is_passed {
                self.recorder.record_undelivered(reader.from);
            }
        }
    }

    async fn writer(&self, side: Direction) -> Option<mpsc::Sender<Chunk>> {
        let mut writers = self.writers.subscribe();
        writers.wait_for(|writers| writers[side.index()].is_some()).await.ok()?[side.index()]
            .clone()
    }

    /// Returns when a side has closed, or has not opened in time.
    async fn wait_until_gone(&self, side: Direction) {
        if let Ok(Some(writer)) = timeout(4 * STALE_AFTER, self.writer(side)).await {
            writer.closed().await;
        }
    }
}
