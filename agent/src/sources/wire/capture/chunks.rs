//! Reads bytes from one side of a link, and writes them unchanged to the other.
//!
//! Reading continues while a reply waits at the gate. So each chunk's time limit starts when it
//! arrives, and the waits do not add up.

use labtap_protocols::audit::Direction;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

use super::gate::Ticket;
use super::recorder::Recorder;
use crate::links::{CloseReason, ConnectionHandle, read_chunk};
use crate::system::budget::Lease;

/// With this many chunks waiting, reading stops. A slow receiver then slows the sender.
const MAX_QUEUED_CHUNKS: usize = 8;

pub(crate) struct Chunk {
    bytes: Vec<u8>,
    ticket: Ticket,
    /// Whether memory is so short that no other chunk may wait with this one.
    must_wait_alone: bool,
    _lease: Lease,
}

pub(crate) fn channel() -> (mpsc::Sender<Chunk>, mpsc::Receiver<Chunk>) {
    mpsc::channel(MAX_QUEUED_CHUNKS)
}

/// Returns false if the channel's writer has gone.
pub(crate) async fn send(channel: &mpsc::Sender<Chunk>, chunk: Chunk) -> bool {
    if chunk.must_wait_alone {
        drop(channel.reserve_many(MAX_QUEUED_CHUNKS).await);
    }
    channel.send(chunk).await.is_ok()
}

/// Reads one side's bytes, and shows each chunk to the recorder.
pub(crate) struct ObservedReader<'a, R> {
    reader: R,
    pub(crate) from: Direction,
    recorder: &'a Recorder,
    handle: &'a ConnectionHandle,
}

impl<'a, R: AsyncRead + Unpin> ObservedReader<'a, R> {
    pub(crate) fn new(
        reader: R,
        from: Direction,
        recorder: &'a Recorder,
        handle: &'a ConnectionHandle,
    ) -> Self {
        Self { reader, from, recorder, handle }
    }

    pub(crate) async fn next(&mut self) -> Result<Chunk, CloseReason> {
        let bytes = read_chunk(&mut self.reader).await.map_err(CloseReason::Failed)?;
        if bytes.is_empty() {
            return Err(CloseReason::Closed);
        }
        self.handle.mark_active();
        Ok(Chunk {
            ticket: self.recorder.observe(self.from, &bytes).await,
            must_wait_alone: self.recorder.is_overloaded(),
            _lease: self.recorder.share.lease(bytes.len()),
            bytes,
        })
    }

    /// Reads to the end, and passes nothing on.
    pub(crate) async fn drain(mut self) -> CloseReason {
        loop {
            if let Err(reason) = self.next().await {
                return reason;
            }
        }
    }
}

/// Writes each chunk when its gate opens, until the channel closes.
pub(crate) async fn write_chunks(
    mut chunks: mpsc::Receiver<Chunk>,
    writer: &mut (impl AsyncWrite + Unpin),
    recorder: &Recorder,
) -> Result<(), CloseReason> {
    while let Some(chunk) = chunks.recv().await {
        if !recorder.gate.wait(&chunk.ticket).await {
            return Err(CloseReason::Blocked);
        }
        writer.write_all(&chunk.bytes).await.map_err(CloseReason::Failed)?;
    }
    Ok(())
}
