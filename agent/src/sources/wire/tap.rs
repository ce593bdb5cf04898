//! `tap` mode: it reads one direction or both, and cannot write.

use std::sync::Arc;

use labtap_protocols::audit::{Direction, Scope};
use tokio::io::AsyncRead;

use super::capture::Capture;
use super::capture::chunks::ObservedReader;
use super::capture::recorder::Recorder;
use crate::links::{CloseReason, Connection, ConnectionHandle, ConnectionSlot, Link};
use crate::system::task::Task;

/// A connection whose type allows only reading. This module uses no other kind.
struct ReadOnlyConnection {
    line: Box<dyn AsyncRead + Send + Unpin>,
    scope: Arc<Scope>,
    handle: ConnectionHandle,
}

impl From<Connection> for ReadOnlyConnection {
    fn from(Connection { wire, scope, handle }: Connection) -> Self {
        Self { line: wire, scope, handle }
    }
}

/// `lis` is the line that carries the LIS's side, if there is one.
pub(super) fn start(capture: Capture, lis: Option<Arc<Link>>) -> Task {
    let link = capture.link.clone();
    let Some(lis) = lis else {
        return Box::pin(link.run(move |connection| {
            let connection = ReadOnlyConnection::from(connection);
            let recorder = one_sided_recorder(&capture, connection.scope.clone());
            async move {
                recorder
                    .record_while(listen(
                        connection.line,
                        Direction::Inbound,
                        &recorder,
                        &connection.handle,
                    ))
                    .await
            }
        }));
    };
    let both = Arc::new(TwoLineTap {
        recorder: one_sided_recorder(&capture, link.scope(None, None).into()),
        slots: Default::default(),
    });
    let [device, lis] =
        [(link, Direction::Inbound), (lis, Direction::Outbound)].map(|(link, side)| {
            let both = both.clone();
            link.run(move |connection| both.clone().serve(side, connection.into()))
        });
    Box::pin(async move { both.recorder.record_while(async { tokio::join!(device, lis) }).await.0 })
}

struct TwoLineTap {
    recorder: Recorder,
    slots: [ConnectionSlot; 2],
}

impl TwoLineTap {
    async fn serve(
        self: Arc<Self>,
        side: Direction,
        connection: ReadOnlyConnection,
    ) -> CloseReason {
        let _slot = self.slots[side.index()].take(&connection.handle).await;
        if side == Direction::Inbound {
            self.recorder.set_device(&connection.scope);
        }
        let is_two_sided = self.slots[side.opposite().index()].is_taken();
        self.recorder.with_observer(|observer| observer.set_two_sided(is_two_sided));
        let reason = listen(connection.line, side, &self.recorder, &connection.handle).await;
        // We lost our own tap line. The link that it mirrors may still be working.
        self.recorder.with_observer(|observer| observer.handle_line_lost(side));
        self.recorder.close(side);
        reason
    }
}

/// A recorder that gives no verdicts until it is told that both sides are connected.
fn one_sided_recorder(capture: &Capture, scope: Arc<Scope>) -> Recorder {
    let recorder = Recorder::new(capture, scope);
    recorder.with_observer(|observer| observer.set_two_sided(false));
    recorder
}

async fn listen(
    line: impl AsyncRead + Unpin,
    side: Direction,
    recorder: &Recorder,
    handle: &ConnectionHandle,
) -> CloseReason {
    tokio::select! {
        reason = handle.closing() => reason,
        reason = ObservedReader::new(line, side, recorder, handle).drain() => reason,
    }
}
