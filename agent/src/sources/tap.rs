//! A tap: it hears one direction or both, and cannot write.

use std::sync::Arc;

use labtap_protocols::audit::{Direction, Scope};
use tokio::io::AsyncRead;

use super::capture::Wiring;
use super::capture::pump::Inlet;
use super::capture::recorder::Monitor;
use crate::links::{CloseReason, Connection, ConnectionHandle, ConnectionSlot, Link};
use crate::system::task::Task;

/// A connection with its writing side cast away. Nothing in this module holds any other kind.
struct Ear {
    line: Box<dyn AsyncRead + Send + Unpin>,
    scope: Arc<Scope>,
    handle: ConnectionHandle,
}

impl From<Connection> for Ear {
    fn from(Connection { wire, scope, handle }: Connection) -> Self {
        Self { line: wire, scope, handle }
    }
}

/// `lis` is the line that carries the LIS's side, if there is one.
pub(super) fn start(wiring: Wiring, lis: Option<Arc<Link>>) -> Task {
    let link = wiring.link.clone();
    let Some(lis) = lis else {
        return Box::pin(link.run(move |peer| {
            let ear = Ear::from(peer);
            let monitor = deaf_monitor(&wiring, ear.scope.clone());
            async move {
                monitor.beside(listen(ear.line, Direction::Inbound, &monitor, &ear.handle)).await
            }
        }));
    };
    let both = Arc::new(BothLines {
        monitor: deaf_monitor(&wiring, link.scope(None, None).into()),
        slots: Default::default(),
    });
    let [device, lis] =
        [(link, Direction::Inbound), (lis, Direction::Outbound)].map(|(link, side)| {
            let both = both.clone();
            link.run(move |peer| both.clone().serve(side, peer.into()))
        });
    Box::pin(async move { both.monitor.beside(async { tokio::join!(device, lis) }).await.0 })
}

struct BothLines {
    monitor: Monitor,
    slots: [ConnectionSlot; 2],
}

impl BothLines {
    async fn serve(self: Arc<Self>, side: Direction, ear: Ear) -> CloseReason {
        let _slot = self.slots[side.index()].take(&ear.handle).await;
        if side == Direction::Inbound {
            self.monitor.set_device(&ear.scope);
        }
        let is_two_sided = self.slots[side.opposite().index()].is_taken();
        self.monitor.with_observer(|observer| observer.set_two_sided(is_two_sided));
        let reason = listen(ear.line, side, &self.monitor, &ear.handle).await;
        // Our own line is gone, which says nothing of the link that it mirrors.
        self.monitor.with_observer(|observer| observer.handle_line_lost(side));
        self.monitor.close(side);
        reason
    }
}

/// A monitor that gives no verdicts until it is told that it hears both sides.
fn deaf_monitor(wiring: &Wiring, scope: Arc<Scope>) -> Monitor {
    let monitor = Monitor::new(wiring, scope);
    monitor.with_observer(|observer| observer.set_two_sided(false));
    monitor
}

async fn listen(
    line: impl AsyncRead + Unpin,
    side: Direction,
    monitor: &Monitor,
    handle: &ConnectionHandle,
) -> CloseReason {
    tokio::select! {
        cut = handle.closing() => cut,
        reason = Inlet::new(line, side, monitor, handle).drain() => reason,
    }
}
