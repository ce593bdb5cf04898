//! A tap: it hears one direction or both, and cannot write.

use std::sync::Arc;

use labtap_protocols::audit::{Direction, Scope};
use tokio::io::AsyncRead;

use super::capture::Wiring;
use super::capture::pump::Inlet;
use super::capture::recorder::Monitor;
use crate::links::{Ending, Lifeline, Link, Peer, Seat};
use crate::system::task::Task;

/// A connection with its writing side cast away. Nothing in this module holds any other kind.
struct Ear {
    line: Box<dyn AsyncRead + Send + Unpin>,
    scope: Arc<Scope>,
    lifeline: Lifeline,
}

impl From<Peer> for Ear {
    fn from(Peer { wire, scope, lifeline }: Peer) -> Self {
        Self { line: wire, scope, lifeline }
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
                monitor.beside(listen(ear.line, Direction::Inbound, &monitor, &ear.lifeline)).await
            }
        }));
    };
    let both = Arc::new(BothLines {
        monitor: deaf_monitor(&wiring, link.scope(None, None).into()),
        seats: Default::default(),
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
    seats: [Seat; 2],
}

impl BothLines {
    async fn serve(self: Arc<Self>, side: Direction, ear: Ear) -> Ending {
        let _seat = self.seats[side.index()].take(&ear.lifeline).await;
        if side == Direction::Inbound {
            self.monitor.set_device(&ear.scope);
        }
        let is_two_sided = self.seats[side.opposite().index()].is_taken();
        self.monitor.with_observer(|observer| observer.set_two_sided(is_two_sided));
        let ending = listen(ear.line, side, &self.monitor, &ear.lifeline).await;
        // Our own line is gone, which says nothing of the link that it mirrors.
        self.monitor.with_observer(|observer| observer.handle_line_lost(side));
        self.monitor.close(side);
        ending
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
    lifeline: &Lifeline,
) -> Ending {
    tokio::select! {
        cut = lifeline.cut() => cut,
        ending = Inlet::new(line, side, monitor, lifeline).drain() => ending,
    }
}
