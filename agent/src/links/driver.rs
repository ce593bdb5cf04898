//! Runs any protocol's session over any transport.

use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use labtap_protocols::audit::Direction;
use labtap_protocols::instrument::session::{
    Acknowledgement, CommitOutcome, Entry, Now, Output, Session, Verdict,
};
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};

use super::{CloseReason, ConnectionHandle, Wire};
use crate::system::budget::TURN_IDLE_TIME;

const READ_BYTES: usize = 8 << 10;

/// If the peer accepts none of our bytes for this long, the connection is closed.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

/// Where a session's entries and verdicts go.
pub(crate) trait SessionSink: Send {
    fn commit(&mut self, entries: Vec<Entry>) -> impl Future<Output = CommitOutcome> + Send;

    fn sent(&mut self, _: Verdict) {}

    fn replied(&mut self, _: Acknowledgement) {}

    /// Bytes that were read (inbound) or written (outbound).
    fn traffic(&mut self, _: Direction, _: &[u8]) {}
}

/// The time on the clock that sessions' deadlines use.
pub(crate) fn elapsed() -> Duration {
    EPOCH.elapsed()
}

pub(crate) fn now() -> Now {
    Now { elapsed: elapsed(), wall: Timestamp::now() }
}

pub(crate) async fn sleep_until(deadline: Option<Duration>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until((*EPOCH + deadline).into()).await,
        None => std::future::pending().await,
    }
}

/// The bytes that have arrived, or none at the end. It holds no buffer while it waits, because most
/// connections are idle.
pub(crate) async fn read_chunk(reader: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    std::future::poll_fn(|context| {
        let mut space = [MaybeUninit::uninit(); READ_BYTES];
        let mut buffer = ReadBuf::uninit(&mut space);
        Pin::new(&mut *reader).poll_read(context, &mut buffer).map_ok(|()| buffer.filled().to_vec())
    })
    .await
}

pub(crate) async fn drive(
    session: &mut dyn Session,
    wire: &mut Wire,
    handle: ConnectionHandle,
    mut sink: impl SessionSink,
) -> CloseReason {
    // Bytes that were read, and wait for room.
    let mut buffer = Vec::new();
    let mut reason = None;
    let mut has_write_failed = false;
    let mut buffered = handle.share.lease(0);
    // No timeout is handled before this.
    let mut spared_until = Duration::ZERO;
    loop {
        while let Some(output) = session.poll_output(now()) {
            match output {
                Output::Commit(entries) => {
                    let _submitted = handle.share.lease_for_commit(Entry::memory(&entries));
                    buffered.set(session.buffered());
                    let outcome = sink.commit(entries).await;
                    session.handle_commit(outcome, now());
                }
                Output::Sent(verdict) => sink.sent(verdict),
                Output::Replied(reply) => sink.replied(reply),
                Output::Write(_) if has_write_failed => {}
                Output::Write(bytes) => {
                    buffered.set(session.buffered() + bytes.len());
                    sink.traffic(Direction::Outbound, &bytes);
                    let failure = write(wire, &bytes, &handle).await.err();
                    has_write_failed = failure.is_some();
                    // Only a timeout closes the connection here. After any other write error, go on
                    // reading what the peer sent before it left.
                    if let Some(stall) =
                        failure.filter(|error| error.kind() == io::ErrorKind::TimedOut)
                    {
                        reason.get_or_insert(CloseReason::Failed(stall));
                        session.handle_close();
                    }
                }
            }
        }
        if let Some(reason) = reason.or(session.is_finished().then_some(CloseReason::Stopped)) {
            return reason;
        }
        buffered.set(session.buffered());
        // Room is asked for after the read. Before it, every idle connection would be promised the same room.
        let read = async {
            if buffer.is_empty() {
                buffer = read_chunk(wire).await?;
            }
            if !buffer.is_empty() {
                handle.share.room().await;
            }
            Ok(buffer.len())
        };
        let deadline = session.poll_timeout().map(|deadline| deadline.max(spared_until));
        // If input and a deadline are both ready, handle the input first.
        reason = tokio::select! {
            biased;
            reason = handle.closing() => Some(reason),
            read = read => match read {
                Ok(0) => Some(CloseReason::Closed),
                Err(error) => Some(CloseReason::Failed(error)),
                Ok(_) => {
                    handle.mark_active();
                    sink.traffic(Direction::Inbound, &buffer);
                    session.handle_input(&buffer, now());
                    buffer = Vec::new();
                    None
                }
            },
            () = sleep_until(deadline) => {
                // A message that waits for its turn is not silent: we are not reading it.
                if !buffer.is_empty() && handle.share.expects_room() {
                    spared_until = elapsed() + TURN_IDLE_TIME;
                } else {
                    session.handle_timeout(now());
                }
                None
            }
        };
        if reason.is_some() {
            session.handle_close();
        }
    }
}

async fn write(wire: &mut Wire, mut bytes: &[u8], handle: &ConnectionHandle) -> io::Result<()> {
    while !bytes.is_empty() {
        let written = tokio::select! {
            biased;
            written = wire.write(bytes) => written?,
            _ = handle.closing() => 0,
            () = tokio::time::sleep(WRITE_TIMEOUT) => return Err(io::Error::new(io::ErrorKind::TimedOut, "the other end stopped reading")),
        };
        bytes = bytes.get(written..).filter(|_| written > 0).ok_or(io::ErrorKind::WriteZero)?;
    }
    Ok(())
}
