//! A relay with a serial line on at least one side. Each side is kept open by itself, with one
//! connection at a time, and bytes pass while both are there.

use std::sync::Arc;
use std::time::Duration;

use labtap_protocols::audit::Direction;
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

use crate::config::Endpoint;
use crate::links::{CloseReason, Connection, ConnectionSlot, Link};
use crate::sources::capture::pump::{Inlet, Piece};
use crate::sources::capture::recorder::Monitor;
use crate::sources::capture::{Wiring, pump};

/// How long bytes wait for a side that is just opening. Older ones would mislead it, and are only recorded.
const STALE: Duration = Duration::from_millis(250);

/// How long a client that has closed its sending half may stay idle while it waits for a reply.
const HALF_OPEN: Duration = Duration::from_secs(15);

struct Bridge {
    wiring: Wiring,
    monitor: Monitor,
    links: [Arc<Link>; 2],
    slots: [ConnectionSlot; 2],
    /// The way to each side's writer, while that side is there.
    outlets: watch::Sender<[Option<mpsc::Sender<Piece>>; 2]>,
}

pub(super) async fn run(wiring: Wiring, other: Arc<Link>) {
    let monitor = Monitor::new(&wiring, wiring.link.scope(None, None).into());
    let links = [wiring.link.clone(), other];
    let bridge = Arc::new(Bridge {
        wiring,
        monitor,
        links,
        slots: Default::default(),
        outlets: watch::Sender::default(),
    });
    let [device, other] = Direction::BOTH.map(|side| {
        let (waiting, serving) = (bridge.clone(), bridge.clone());
        let ready = move || waiting.clone().ready(side);
        bridge.links[side.index()]
            .clone()
            .run_when(ready, move |peer| serving.clone().serve(side, peer))
    });
    bridge.monitor.beside(async { tokio::join!(device, other) }).await;
}

impl Bridge {
    /// A side that connects does so only once the serial line is there to talk to.
    async fn ready(self: Arc<Self>, side: Direction) {
        if matches!(self.links[side.index()].endpoint, Endpoint::Connect(_)) {
            self.outlet(side.opposite()).await;
        }
    }

    async fn serve(self: Arc<Self>, side: Direction, peer: Connection) -> CloseReason {
        if self.wiring.is_blocked() {
            return CloseReason::Blocked;
        }
        let Connection { wire, scope, handle } = peer;
        let slot = &self.slots[side.index()];
        // Print jobs queue for the printer, since one must not cut another short.
        let _slot = match self.wiring.printer.is_some() && side == Direction::Inbound {
            true => slot.wait().await,
            false => slot.take(&handle).await,
        };
        if side == Direction::Inbound {
            self.monitor.set_device(&scope);
        }
        let ((reader, mut writer), (sender, pieces)) = (tokio::io::split(wire), pump::channel());
        self.outlets.send_modify(|outlets| outlets[side.index()] = Some(sender));
        let endpoint = &self.links[side.index()].endpoint;
        let read = async {
            let reason = self
                .forward(Inlet::new(reader, side, &self.monitor, &handle), side.opposite())
                .await;
            if matches!((&reason, endpoint), (CloseReason::Closed, Endpoint::Listen(_)))
                && self.wiring.printer.is_none()
            {
                handle.activity.idle_for(HALF_OPEN).await;
            }
            reason
        };
        let reason = tokio::select! {
            biased;
            () = self.monitor.blocked() => CloseReason::Blocked,
            cut = handle.closing() => cut,
            // A serial line cannot be closed to tell its instrument that the other end is gone.
            () = self.absence(side.opposite()), if !matches!(endpoint, Endpoint::Serial(..)) => CloseReason::OtherSideMissing,
            reason = read => reason,
            Err(reason) = pump::deliver(pieces, &mut writer, &self.monitor) => reason,
        };
        self.outlets.send_modify(|outlets| outlets[side.index()] = None);
        self.monitor.close(side);
        reason
    }

    async fn forward(
        &self,
        mut inlet: Inlet<'_, impl tokio::io::AsyncRead + Unpin>,
        to: Direction,
    ) -> CloseReason {
        loop {
            let piece = match inlet.next().await {
                Ok(piece) => piece,
                Err(reason) => return reason,
            };
            let is_passed = match timeout(STALE, self.outlet(to)).await {
                Ok(Some(outlet)) => outlet.send(piece).await.is_ok(),
                _ => false,
            };
            if !is_passed {
                self.monitor.undelivered(inlet.from);
            }
        }
    }

    async fn outlet(&self, side: Direction) -> Option<mpsc::Sender<Piece>> {
        let mut outlets = self.outlets.subscribe();
        outlets.wait_for(|outlets| outlets[side.index()].is_some()).await.ok()?[side.index()]
            .clone()
    }

    /// Ends once a side is gone, or has failed to appear.
    async fn absence(&self, side: Direction) {
        if let Ok(Some(outlet)) = timeout(4 * STALE, self.outlet(side)).await {
            outlet.closed().await;
        }
    }
}
