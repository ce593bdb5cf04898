//! `[[printer]]`: a relay in front of a printer, an IPP server's jobs, or the Windows spooler's.

mod ipp;

use std::sync::Arc;
use std::time::Duration;

use labtap_protocols::instrument::message::Protocol;
use labtap_protocols::workstation::host::RecordFilter;
use labtap_protocols::workstation::host::windows::{PRINT_FAILED, PRINTED};
use labtap_protocols::workstation::print;

use super::capture::Wiring;
use super::link_monitor::Vitals;
use super::poller::{self, Subject};
use super::{Surroundings, event_log, relay};
use crate::config::{Limits, Printer};
use crate::health::LinkLabel;
use crate::links::Link;
use crate::system::task::Task;

const ENTITY_TYPE: &str = "printer";

pub(super) async fn start(printer: &Printer, surroundings: &Surroundings) -> Task {
    let privacy = printer.privacy(&surroundings.key);
    let period = printer.poll.map_or(Duration::from_secs(5), |period| period.0);
    let subject = |kind, place: &str| Subject {
        entity_type: ENTITY_TYPE,
        id: &printer.id,
        kind,
        place: place.into(),
        period,
    };
    match (&printer.link, &printer.device, &printer.ipp) {
        (Some(link), Some(device), _) => {
            let label = LinkLabel {
                entity_type: ENTITY_TYPE,
                id: printer.id.to_string(),
                protocol: "print",
                mode: "relay",
                side: "link",
            };
            let link =
                Link::new(&label, link, printer.serial_number.as_deref(), surroundings.for_link())
                    .await;
            let device = Link::new(
                &LinkLabel { side: "device", ..label },
                device,
                printer.serial_number.as_deref(),
                surroundings.for_link(),
            )
            .await;
            link.health.enable_trace(Protocol::Raw, false);
            let wiring = Wiring {
                observer: Box::new(move || print::observer(privacy.clone())),
                vitals: Arc::new(Vitals::new(link.clone(), Limits::default())),
                on_failure: printer.on_outbox_failure.unwrap_or_default(),
                printer: Some(device.clone()),
                link,
            };
            relay::start(wiring, device)
        }
        (.., Some(address)) => poller::start(
            subject("ipp", &address.0.uri),
            ipp::Server::new(printer, &address.0, surroundings),
            surroundings,
        ),
        _ => {
            let wanted = RecordFilter { logons: false, crashes: false };
            let logs = event_log::Logs::new(
                &format!("printer.{}", printer.id),
                &[PRINTED, PRINT_FAILED],
                wanted,
                privacy,
                surroundings,
            );
            poller::start(subject("spooler", "the Windows event log"), logs, surroundings)
        }
    }
}
