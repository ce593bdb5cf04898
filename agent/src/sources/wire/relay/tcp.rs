//! A relay between two TCP ends. Each connection on one side gets its own connection on the other,
//! and the two close together.

use std::sync::Arc;
use std::time::Duration;

use labtap_protocols::audit::Direction;
use tokio::io::{AsyncWriteExt, ReadHalf, WriteHalf, split};
use tokio::time::{sleep, timeout};

use crate::config::Endpoint;
use crate::links::{CloseReason, Connection, ConnectionHandle, Link, Wire};
use crate::sources::wire::capture::chunks::ObservedReader;
use crate::sources::wire::capture::recorder::Recorder;
use crate::sources::wire::capture::{Capture, chunks};

/// If the other side cannot be reached, bytes are still read and recorded for this long.
const DRAIN_TIME: Duration = Duration::from_millis(200);

/// After one direction fails, how long the other has to deliver its buffered bytes.
const FLUSH_TIME: Duration = Duration::from_millis(500);

/// After a half-close, how long the other direction may stay idle.
const HALF_OPEN_TIME: Duration = Duration::from_mins(5);

pub(super) async fn run(capture: Capture, other: Arc<Link>) {
    // The instrument's side opens first if it listens. Otherwise the LIS's side opens first, so
    // that the instrument sees no connection while the LIS is down.
    let (first_link, second_link, first_side) = match capture.link.endpoint {
        Endpoint::Listen(..) => (capture.link.clone(), other, Direction::Inbound),
        _ => (other, capture.link.clone(), Direction::Outbound),
    };
    let capture = Arc::new(capture);
    first_link
        .run(move |connection| serve(capture.clone(), second_link.clone(), first_side, connection))
        .await;
}

async fn serve(
    capture: Arc<Capture>,
    second_link: Arc<Link>,
    first_side: Direction,
    first: Connection,
) -> CloseReason {
    if capture.is_blocked() {
        return CloseReason::Blocked;
    }
    let Connection { wire, scope, handle } = first;
    let opened = tokio::select! {
        reason = handle.closing() => return reason,
        opened = second_link.open_one() => opened,
    };
    let Some((connection, address)) = opened else {
        let scope = if first_side == Direction::Inbound {
            scope
        } else {
            capture.link.scope(None, None).into()
        };
        let recorder = Recorder::new(&capture, scope);
        if capture.printer.is_some() {
            // A print job has no acknowledgement, so after a normal close its sender would think
            // that it was printed.
            wire.reset_on_close();
        }
        let drain = async {
            let _ = timeout(
                DRAIN_TIME,
                ObservedReader::new(wire, first_side, &recorder, &handle).drain(),
            )
            .await;
            recorder.record_undelivered(first_side);
        };
        recorder.record_while(drain).await;
        return CloseReason::OtherSideMissing;
    };
    let recorder = Recorder::new(
        &capture,
        if first_side == Direction::Inbound { scope } else { connection.scope.clone() },
    );
    let open_connection = second_link.record_open(&connection.scope, address);
    let reason = recorder
        .record_while(forward_both_ways(&recorder, first_side, [wire, connection.wire], &handle))
        .await;
    open_connection.end(&reason);
    reason
}

/// Passes bytes both ways until both directions have ended. The first wire is on `first_side`.
async fn forward_both_ways(
    recorder: &Recorder,
    first_side: Direction,
    wires: [Wire; 2],
    handle: &ConnectionHandle,
) -> CloseReason {
    let [(first_in, first_out), (second_in, second_out)] = wires.map(split);
    let there =
        forward(ObservedReader::new(first_in, first_side, recorder, handle), second_out, recorder);
    let back = forward(
        ObservedReader::new(second_in, first_side.opposite(), recorder, handle),
        first_out,
        recorder,
    );
    let both = async {
        tokio::pin!(there, back);
        let (reason, rest) = tokio::select! {
            reason = &mut there => (reason, back),
            reason = &mut back => (reason, there),
        };
        let grace = async {
            match reason {
                CloseReason::Closed => handle.activity.idle_for(HALF_OPEN_TIME).await,
                _ => sleep(FLUSH_TIME).await,
            }
        };
        tokio::select! {
            _ = rest => {}
            () = grace => {}
        }
        if matches!(reason, CloseReason::Failed(_)) {
            recorder.record_undelivered(first_side);
        }
        reason
    };
    tokio::select! {
        biased;
        () = recorder.gate.blocked() => CloseReason::Blocked,
        reason = handle.closing() => reason,
        reason = both => reason,
    }
}

/// Forwards one direction until it ends, and then passes the end on as a half-close.
async fn forward(
    mut reader: ObservedReader<'_, ReadHalf<Wire>>,
    mut writer: WriteHalf<Wire>,
    recorder: &Recorder,
) -> CloseReason {
    let (sender, chunks) = chunks::channel();
    let from = reader.from;
    let read = async move {
        loop {
            match reader.next().await {
                Ok(chunk) => _ = chunks::send(&sender, chunk).await,
                Err(reason) => return Ok(reason),
            }
        }
    };
    let reason =
        tokio::try_join!(biased; read, chunks::write_chunks(chunks, &mut writer, recorder))
            .map_or_else(|reason| reason, |(reason, ())| reason);
    if !matches!(reason, CloseReason::Closed) {
        recorder.record_undelivered(from);
    }
    let _ = writer.shutdown().await;
    recorder.close(from);
    reason
}
