//! Moves bytes from one side to the other, unchanged.
//!
//! Reading goes on while a reply is held, so that each piece waits its own time and no one else's.

use labtap_protocols::audit::Direction;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

use super::recorder::{Gate, Recorder};
use crate::links::{CloseReason, ConnectionHandle, READ_BYTES};

/// With this many pieces waiting, reading stops, and the sender feels the receiver's slowness.
const MAX_QUEUED_CHUNKS: usize = 8;

pub(crate) struct Chunk {
    bytes: Vec<u8>,
    gate: Gate,
}

pub(crate) fn channel() -> (mpsc::Sender<Chunk>, mpsc::Receiver<Chunk>) {
    mpsc::channel(MAX_QUEUED_CHUNKS)
}

/// One side's bytes as they come, each piece shown to the monitor.
pub(crate) struct ObservedReader<'a, R> {
    reader: R,
    pub(crate) from: Direction,
    recorder: &'a Recorder,
    handle: &'a ConnectionHandle,
    buffer: Vec<u8>,
}

impl<'a, R: AsyncRead + Unpin> ObservedReader<'a, R> {
    pub(crate) fn new(
        reader: R,
        from: Direction,
        recorder: &'a Recorder,
        handle: &'a ConnectionHandle,
    ) -> Self {
        Self { reader, from, recorder, handle, buffer: Vec::with_capacity(READ_BYTES) }
    }

    pub(crate) async fn next(&mut self) -> Result<Chunk, CloseReason> {
        self.buffer.clear();
        if self.reader.read_buf(&mut self.buffer).await.map_err(CloseReason::Failed)? == 0 {
            return Err(CloseReason::Closed);
        }
        self.handle.mark_active();
        Ok(Chunk {
            gate: self.recorder.observe(self.from, &self.buffer),
            bytes: self.buffer.clone(),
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

/// Writes each piece once it may pass, until no more will come.
pub(crate) async fn write_chunks(
    mut chunks: mpsc::Receiver<Chunk>,
    writer: &mut (impl AsyncWrite + Unpin),
    recorder: &Recorder,
) -> Result<(), CloseReason> {
    while let Some(Chunk { bytes, gate }) = chunks.recv().await {
        if !recorder.wait_at_gate(&gate).await {
            return Err(CloseReason::Blocked);
        }
        writer.write_all(&bytes).await.map_err(CloseReason::Failed)?;
    }
    Ok(())
}
