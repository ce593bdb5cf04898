//! An instrument's link, in the mode that is configured for it.

use std::sync::Arc;

use labtap_protocols::instrument::machines;
use uuid::Uuid;

use super::capture::Capture;
use super::link_monitor::LinkMonitor;
use super::{SourceContext, answer, relay, tap};
use crate::config::{Instrument, LinkKind, Mode, Side};
use crate::health::LinkLabel;
use crate::links::Link;
use crate::system::task::Task;

/// Binds the instrument's listeners, and returns the task that serves it.
pub(crate) async fn start(instrument: &Instrument, context: &SourceContext) -> Task {
    let protocol = instrument.protocol();
    let dialect = Arc::new(instrument.dialect(context.key.clone()));
    let label = LinkLabel {
        kind: LinkKind::Instrument(protocol, instrument.mode),
        id: instrument.id.to_string(),

        side: Side::Link,
    };
    let link = Link::new(
        &label,
        &instrument.link,
        instrument.serial_number.as_deref(),
        context.for_link(),
    )
    .await;
    let lis = match &instrument.lis {
        Some(endpoint) => Some(
            Link::new(&LinkLabel { side: Side::Lis, ..label }, endpoint, None, context.for_link())
                .await,
        ),
        None => None,
    };
    link.health.enable_trace(protocol, !dialect.mask_sample_ids);
    let monitor = Arc::new(LinkMonitor::new(link.clone(), instrument.limits()));
    let observer = {
        let dialect = dialect.clone();
        move || machines::observer(protocol, dialect.clone(), Uuid::now_v7())
    };
    let capture = Capture {
        observer: Box::new(observer),
        monitor: monitor.clone(),
        on_failure: instrument.on_outbox_failure(),
        printer: None,
        link,
    };
    let serving: Task = match (instrument.mode, lis) {
        (Mode::Answer, _) => {
            Box::pin(answer::run(capture.link, protocol, dialect, capture.monitor))
        }
        (Mode::Relay, Some(lis)) => relay::start(capture, lis),
        (Mode::Tap, lis) | (Mode::Relay, lis @ None) => tap::start(capture, lis),
    };
    Box::pin(async move { tokio::join!(serving, monitor.watch_for_silence()).0 })
}
