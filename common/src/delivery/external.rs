//! One interface to the destinations that are not labtap stores: OTLP and syslog.

use labtap_protocols::formats::StoredEvent;

use super::{DeliveryFailure, Destination, DestinationKind, otlp, syslog};

/// A destination that is not a labtap store.
pub struct ExternalTarget(ExternalClient);

impl ExternalTarget {
    pub fn new(destination: &Destination) -> Option<Self> {
        let destination = destination.clone();
        Some(Self(match destination.kind {
            DestinationKind::Store => return None,
            DestinationKind::Otlp => {
                ExternalClient::Otlp(otlp::OtlpClient::new(destination).into())
            }
            DestinationKind::Syslog => {
                ExternalClient::Syslog(syslog::SyslogClient::new(destination).into())
            }
        }))
    }

    pub async fn send(&mut self, events: &[StoredEvent]) -> Result<(), DeliveryFailure> {
        match &mut self.0 {
            ExternalClient::Otlp(collector) => collector.send(events).await,
            ExternalClient::Syslog(receiver) => receiver.send(events).await,
        }
    }

    /// Whether it has something to send again, even with no new events.
    pub fn has_resend(&self) -> bool {
        matches!(&self.0, ExternalClient::Syslog(receiver) if receiver.has_resend())
    }

    /// Returns when an idle connection breaks.
    pub async fn wait_for_disconnect(&mut self) {
        match &mut self.0 {
            ExternalClient::Otlp(_) => std::future::pending().await,
            ExternalClient::Syslog(receiver) => {
                receiver.wait_for_disconnect().await;
            }
        }
    }

    /// Connects to the target, and sends no new events.
    pub async fn check_connection(&mut self) -> Result<(), DeliveryFailure> {
        self.send(&[]).await
    }
}

enum ExternalClient {
    Otlp(Box<otlp::OtlpClient>),
    Syslog(Box<syslog::SyslogClient>),
}
