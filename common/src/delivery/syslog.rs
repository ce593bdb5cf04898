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

const MAX_RESEND_BYTES: usize = 4 << 20;

/// After a clean close, only messages newer than this are sent again. The receiver has most likely
/// stored the older ones.
const MAX_RESEND_AGE_AFTER_CLOSE: Duration = Duration::from_secs(10);

/// After any other break, messages newer than this are sent again. A connection can be dead for
/// this long before the operating system reports it.
const MAX_RESEND_AGE: Duration = Duration::from_mins(20);

/// How long to wait after connecting. A receiver that refuses our certificate says so only after
/// the handshake.
const CERTIFICATE_REFUSAL_WAIT: Duration = Duration::from_millis(200);

trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Socket for T {}

pub(super) struct SyslogClient {
    destination: Destination,
    connection: Option<Box<dyn Socket>>,
    /// The latest events' frames, and when each was written.
    resend_buffer: VecDeque<(Instant, Vec<u8>)>,
    resend_bytes: usize,
}

impl SyslogClient {
    pub(super) fn new(destination: Destination) -> Self {
        Self { destination, connection: None, resend_buffer: VecDeque::new(), resend_bytes: 0 }
    }

    pub(super) fn has_resend(&self) -> bool {
        self.connection.is_none() && !self.resend_buffer.is_empty()
    }

    pub(super) async fn send(&mut self, events: &[StoredEvent]) -> Result<(), DeliveryFailure> {
        let target = self.destination.http_target();
        let _ = timeout(Duration::ZERO, self.wait_for_disconnect()).await;
        if self.connection.is_none() {
            self.reconnect(&target).await?;
        }
        let (format, max_bytes) = self.destination.syslog_format();
        let frames: Vec<_> =
            events.iter().map(|event| syslog::frames(event, format, max_bytes)).collect();
        self.write(&target, &frames.concat()).await?;
        for frame in frames {
            self.resend_bytes += frame.len();
            self.resend_buffer.push_back((Instant::now(), frame));
        }
        self.trim_resend_buffer(MAX_RESEND_AGE);
        Ok(())
    }

    /// Waits for the connection to end, and gives the cause. It may be cancelled at any point.
    pub(super) async fn wait_for_disconnect(&mut self) -> String {
        let Some(connection) = &mut self.connection else { return std::future::pending().await };
        let ending = loop {
            match connection.read(&mut [0; 512]).await {
                Ok(0) => break None,
                Ok(_) => tokio::task::yield_now().await,
                Err(error) => {
                    break (error.kind() != io::ErrorKind::UnexpectedEof).then_some(error);
                }
            }
        };
        self.connection = None;
        self.trim_resend_buffer(if ending.is_none() {
            MAX_RESEND_AGE_AFTER_CLOSE
        } else {
            MAX_RESEND_AGE
        });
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
        self.connection = Some(with_timeout(target, connect).await?);
        let mut again = Vec::with_capacity(self.resend_bytes);
        for (written, frame) in &mut self.resend_buffer {
            *written = Instant::now();
            again.extend_from_slice(frame);
        }
        self.write(target, &again).await?;
        match timeout(CERTIFICATE_REFUSAL_WAIT, self.wait_for_disconnect()).await {
            Ok(cause) => Err(DeliveryFailure::new(target.explain(&cause))),
            Err(_) => Ok(()),
        }
    }

    async fn write(&mut self, target: &HttpTarget, bytes: &[u8]) -> Result<(), DeliveryFailure> {
        // A failed write may leave half a frame, so the connection is then dropped.
        let mut connection =
            self.connection.take().ok_or_else(|| DeliveryFailure::new("the connection is gone"))?;
        with_timeout(target, async {
            connection.write_all(bytes).await.and(connection.flush().await)
        })
        .await?;
        self.connection = Some(connection);
        Ok(())
    }

    fn trim_resend_buffer(&mut self, max_age: Duration) {
        while let Some((_, frame)) = self.resend_buffer.pop_front_if(|(written, _)| {
            self.resend_bytes > MAX_RESEND_BYTES || written.elapsed() > max_age
        }) {
            self.resend_bytes -= frame.len();
        }
    }
}

async fn with_timeout<T>(
    target: &HttpTarget,
    work: impl Future<Output = io::Result<T>>,
) -> Result<T, DeliveryFailure> {
    let done =
        timeout(target.timeout, work).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
    done.map_err(|error| DeliveryFailure::new(target.explain(&error.to_string())))
}
