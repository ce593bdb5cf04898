//! A relay between two TCP ends. Each connection on one side gets its own on the other, and they
//! close together.

use std::sync::Arc;
use std::time::Duration;

use labtap_protocols::audit::Direction;
use tokio::io::{AsyncWriteExt, ReadHalf, WriteHalf, split};
use tokio::time::{sleep, timeout};

use crate::config::Endpoint;
use crate::links::{CloseReason, Connection, ConnectionHandle, Link, Wire};
use crate::sources::capture::pump::Inlet;
use crate::sources::capture::recorder::Monitor;
use crate::sources::capture::{Wiring, pump};

/// With no one to pass them to, bytes that are already on their way are still recorded.
const LAST_WORDS: Duration = Duration::from_millis(200);

/// After one direction fails, how long the other has to deliver what it holds.
const FLUSH: Duration = Duration::from_millis(500);

/// After a half-close, how long the other direction may stay idle.
const HALF_OPEN: Duration = Duration::from_mins(5);

pub(super) async fn run(wiring: Wiring, other: Arc<Link>) {
    // The side that listens leads. Where both connect, the LIS is reached first, so that an
    // instrument sees no connection while it is down.
    let (leader, follower, leads) = match wiring.link.endpoint {
        Endpoint::Listen(_) => (wiring.link.clone(), other, Direction::Inbound),
        _ => (other, wiring.link.clone(), Direction::Outbound),
    };
    let wiring = Arc::new(wiring);
    leader.run(move |peer| serve(wiring.clone(), follower.clone(), leads, peer)).await;
}

async fn serve(
    wiring: Arc<Wiring>,
    follower: Arc<Link>,
    leads: Direction,
    leader: Connection,
) -> CloseReason {
    if wiring.is_blocked() {
        return CloseReason::Blocked;
    }
    let Connection { wire, scope, handle } = leader;
    let opened = tokio::select! {
        cut = handle.closing() => return cut,
        opened = follower.open_one() => opened,
    };
    let Some((peer, address)) = opened else {
        let scope =
            if leads == Direction::Inbound { scope } else { wiring.link.scope(None, None).into() };
        let monitor = Monitor::new(&wiring, scope);
        if wiring.printer.is_some() {
            // A job has no acknowledgement, so an orderly close would tell its sender that it printed.
            wire.reset_on_close();
        }
        let last_words = async {
            let _ = timeout(LAST_WORDS, Inlet::new(wire, leads, &monitor, &handle).drain()).await;
            monitor.undelivered(leads);
        };
        monitor.beside(last_words).await;
        return CloseReason::OtherSideMissing;
    };
    let monitor =
        Monitor::new(&wiring, if leads == Direction::Inbound { scope } else { peer.scope.clone() });
    let open_connection = follower.record_open(&peer.scope, address);
    let reason = monitor.beside(join(&monitor, leads, [wire, peer.wire], &handle)).await;
    open_connection.end(&reason);
    reason
}

/// Passes bytes both ways until both have ended. The first wire is the one that `leads`.
async fn join(
    monitor: &Monitor,
    leads: Direction,
    wires: [Wire; 2],
    handle: &ConnectionHandle,
) -> CloseReason {
    let [(first_in, first_out), (second_in, second_out)] = wires.map(split);
    let there = flow(Inlet::new(first_in, leads, monitor, handle), second_out, monitor);
    let back = flow(Inlet::new(second_in, leads.opposite(), monitor, handle), first_out, monitor);
    let both = async {
        tokio::pin!(there, back);
        let (reason, rest) = tokio::select! {
            reason = &mut there => (reason, back),
            reason = &mut back => (reason, there),
        };
        let patience = async {
            match reason {
                CloseReason::Closed => handle.activity.idle_for(HALF_OPEN).await,
                _ => sleep(FLUSH).await,
            }
        };
        tokio::select! {
            _ = rest => {}
            () = patience => {}
        }
        if matches!(reason, CloseReason::Failed(_)) {
            monitor.undelivered(leads);
        }
        reason
    };
    tokio::select! {
        biased;
        () = monitor.blocked() => CloseReason::Blocked,
        cut = handle.closing() => cut,
        reason = both => reason,
    }
}

/// One direction, to its end, which is then passed on as a half-close.
async fn flow(
    mut inlet: Inlet<'_, ReadHalf<Wire>>,
    mut outlet: WriteHalf<Wire>,
    monitor: &Monitor,
) -> CloseReason {
    let ((sender, pieces), from) = (pump::channel(), inlet.from);
    let read = async move {
        loop {
            match inlet.next().await {
                Ok(piece) => drop(sender.send(piece).await),
                Err(reason) => return Ok(reason),
            }
        }
    };
    let reason = tokio::try_join!(biased; read, pump::deliver(pieces, &mut outlet, monitor))
        .map_or_else(|reason| reason, |(reason, ())| reason);
    if !matches!(reason, CloseReason::Closed) {
        monitor.undelivered(from);
    }
    let _ = outlet.shutdown().await;
    monitor.close(from);
    reason
}
