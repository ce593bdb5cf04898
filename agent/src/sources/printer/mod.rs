//! A `[[printer]]` that is polled: an IPP server's jobs, or the Windows spooler's.

mod ipp;

use std::time::Duration;

use labtap_protocols::workstation::host::RecordFilter;
use labtap_protocols::workstation::host::windows::{PRINT_FAILED, PRINTED};

use super::poller::{self, PollTarget};
use super::{SourceContext, event_log};
use crate::config::{PolledKind, Printer};
use crate::system::task::Task;

pub(super) fn start(printer: &Printer, context: &SourceContext) -> Task {
    let privacy = printer.privacy(&context.key);
    let period = printer.poll.map_or(Duration::from_secs(5), |period| period.0);
    let target =
        |kind, place: &str| PollTarget { id: &printer.id, kind, place: place.into(), period };
    match &printer.ipp {
        Some(address) => poller::start(
            target(PolledKind::IppServer, &address.0.uri),
            ipp::IppPoller::new(printer, &address.0, context),
            context,
        ),
        None => {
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
