//! `[[printer]]`: a relay in front of a printer, an IPP server's jobs, or the Windows spooler's.

mod ipp;

use std::sync::Arc;
use std::time::Duration;

use labtap_protocols::instrument::message::Protocol;
use labtap_protocols::workstation::host::RecordFilter;
use labtap_protocols::workstation::host::windows::{PRINT_FAILED, PRINTED};
use labtap_protocols::workstation::print;

use super::capture::Capture;
use super::link_monitor::LinkMonitor;
use super::poller::{self, PollTarget};
use super::{SourceContext, event_log, relay};
use crate::config::{HealthLimits, LinkKind, PolledKind, Printer, Side};
use crate::health::LinkLabel;
use crate::links::Link;
use crate::system::task::Task;

pub(super) async fn start(printer: &Printer, context: &SourceContext) -> Task {
    let privacy = printer.privacy(&context.key);
    let period = printer.poll.map_or(Duration::from_secs(5), |period| period.0);
    let target =
        |kind, place: &str| PollTarget { id: &printer.id, kind, place: place.into(), period };
    match (&printer.link, &printer.device, &printer.ipp) {
        (Some(link), Some(device), _) => {
            let label = LinkLabel {
                kind: LinkKind::PrinterRelay,
                id: printer.id.to_string(),

                side: Side::Link,
            };
            let link =
                Link::new(&label, link, printer.serial_number.as_deref(), context.for_link()).await;
            let device = Link::new(
                &LinkLabel { side: Side::Device, ..label },
                device,
                printer.serial_number.as_deref(),
                context.for_link(),
            )
            .await;
            link.health.enable_trace(Protocol::Raw, false);
            let capture = Capture {
                observer: Box::new(move || print::observer(privacy.clone())),
                monitor: Arc::new(LinkMonitor::new(link.clone(), HealthLimits::default())),
                on_failure: printer.on_outbox_failure.unwrap_or_default(),
                printer: Some(device.clone()),
                link,
            };
            relay::start(capture, device)
        }
        (.., Some(address)) => poller::start(
            target(PolledKind::IppServer, &address.0.uri),
            ipp::IppPoller::new(printer, &address.0, context),
            context,
        ),
        _ => {
            let wanted = RecordFilter { logons: false, crashes: false };
            let logs = event_log::EventLogPoller::new(
                &format!("printer.{}", printer.id),
                &[PRINTED, PRINT_FAILED],
                wanted,
                privacy,
                context,
            );
            poller::start(
                target(PolledKind::WindowsSpooler, "the Windows event log"),
                logs,
                context,
            )
        }
    }
}
