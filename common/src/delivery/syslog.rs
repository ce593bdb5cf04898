//! A syslog receiver, over TCP or TLS.
//!
//! Syslog has no receipt. So the latest messages are kept, and sent again after a broken connection.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use labtap_protocols::formats::{StoredEvent, syslog};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::{DeliveryFailure, Destination};
use crate::net::http::HttpTarget;

const WINDOW_BYTES: usize = 4 << 20;

/// A receiver that closes in good order has most likely kept what it got this long before.
const KEPT_AFTER: Duration = Duration::from_secs(10);

/// A connection can be dead for this long before the system says so.
const UNNOTICED: Duration = Duration::from_mins(20);

/// A receiver that refuses our certificate says so only after the handshake.
const PROBATION: Duration = Duration::from_millis(200);

trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Socket for T {}

pub(super) struct SyslogClient {
    destination: Destination,
    wire: Option<Box<dyn Socket>>,
    /// The latest events' frames, and when each was written.
    window: VecDeque<(Instant, Vec<u8>)>,
    window_bytes: usize,
}

impl SyslogClient {
    pub(super) fn new(destination: Destination) -> Self {
        Self { destination, wire: None, window: VecDeque::new(), window_bytes: 0 }
    }

    pub(super) fn has_resend(&self) -> bool {
        self.wire.is_none() && !self.window.is_empty()
    }

    pub(super) async fn send(&mut self, events: &[StoredEvent]) -> Result<(), DeliveryFailure> {
        let target = self.destination.http_target();
        let _ = timeout(Duration::ZERO, self.broken()).await;
        if self.wire.is_none() {
            self.reconnect(&target).await?;
        }
        let (format, most) = self.destination.syslog_format();
        let frames: Vec<_> =
            events.iter().map(|event| syslog::frames(event, format, most)).collect();
        self.write(&target, &frames.concat()).await?;
        for frame in frames {
            self.window_bytes += frame.len();
            self.window.push_back((Instant::now(), frame));
        }
        self.forget(UNNOTICED);
        Ok(())
    }

    /// Waits for the connection to end, and gives the cause. It may be cancelled at any point.
    pub(super) async fn broken(&mut self) -> String {
        let Some(wire) = &mut self.wire else { return std::future::pending().await };
        let ending = loop {
            match wire.read(&mut [0; 512]).await {
                Ok(0) => break None,
                Ok(_) => tokio::task::yield_now().await,
                Err(error) => {
                    break (error.kind() != io::ErrorKind::UnexpectedEof).then_some(error);
                }
            }
        };
        self.wire = None;
        self.forget(if ending.is_none() { KEPT_AFTER } else { UNNOTICED });
        ending.map_or("it closed the connection".into(), |error| error.to_string())
    }

    async fn reconnect(&mut self, target: &HttpTarget) -> Result<(), DeliveryFailure> {
        let tls = target.url.is_encrypted().then(|| target.tls()).transpose()?;
        let connect = async {
            let socket = TcpStream::connect(target.url.host_and_port()).await?;
            let Some(tls) = tls else { return Ok(Box::new(socket) as Box<dyn Socket>) };
            let name =
                ServerName::try_from(target.url.host().to_owned()).map_err(io::Error::other)?;
            Ok(Box::new(TlsConnector::from(Arc::new(tls)).connect(name, socket).await?) as _)
        };
        self.wire = Some(in_time(target, connect).await?);
        let mut again = Vec::with_capacity(self.window_bytes);
        for (written, frame) in &mut self.window {
            *written = Instant::now();
            again.extend_from_slice(frame);
        }
        self.write(target, &again).await?;
        match timeout(PROBATION, self.broken()).await {
            Ok(cause) => Err(DeliveryFailure::new(target.explain(&cause))),
            Err(_) => Ok(()),
        }
    }

    async fn write(&mut self, target: &HttpTarget, bytes: &[u8]) -> Result<(), DeliveryFailure> {
        // A write that fails may leave half a frame, so the connection goes with it.
        let mut wire =
            self.wire.take().ok_or_else(|| DeliveryFailure::new("the connection is gone"))?;
        in_time(target, async { wire.write_all(bytes).await.and(wire.flush().await) }).await?;
        self.wire = Some(wire);
        Ok(())
    }

    fn forget(&mut self, age: Duration) {
        while let Some((_, frame)) = self.window.pop_front_if(|(written, _)| {
            self.window_bytes > WINDOW_BYTES || written.elapsed() > age
        }) {
            self.window_bytes -= frame.len();
        }
    }
}

async fn in_time<T>(
    target: &HttpTarget,
    work: impl Future<Output = io::Result<T>>,
) -> Result<T, DeliveryFailure> {
    let done =
        timeout(target.timeout, work).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
    done.map_err(|error| DeliveryFailure::new(target.explain(&error.to_string())))
}
