//! An instrument's link, in the mode that is configured for it.

use std::sync::Arc;

use labtap_protocols::instrument::machines;
use uuid::Uuid;

use super::capture::Wiring;
use super::link_monitor::Vitals;
use super::{Surroundings, answer, relay, tap};
use crate::config::{Instrument, Mode};
use crate::health::LinkLabel;
use crate::links::Link;
use crate::system::task::Task;

/// Binds the instrument's listeners, and returns the task that serves it.
pub(crate) async fn start(instrument: &Instrument, surroundings: &Surroundings) -> Task {
    let (protocol, dialect) =
        (instrument.protocol(), Arc::new(instrument.dialect(surroundings.key.clone())));
    let label = LinkLabel {
        entity_type: "instrument",
        id: instrument.id.to_string(),
        protocol: protocol.as_str(),
        mode: instrument.mode.as_str(),
        side: "link",
    };
    let link = Link::new(
        &label,
        &instrument.link,
        instrument.serial_number.as_deref(),
        surroundings.for_link(),
    )
    .await;
    let lis = match &instrument.lis {
        Some(endpoint) => Some(
            Link::new(&LinkLabel { side: "lis", ..label }, endpoint, None, surroundings.for_link())
                .await,
        ),
        None => None,
    };
    link.health.enable_trace(protocol, !dialect.mask_sample_ids);
    let vitals = Arc::new(Vitals::new(link.clone(), instrument.limits()));
    let observer = {
        let dialect = dialect.clone();
        move || machines::observer(protocol, dialect.clone(), Uuid::now_v7())
    };
    let wiring = Wiring {
        observer: Box::new(observer),
        vitals: vitals.clone(),
        on_failure: instrument.on_outbox_failure(),
        printer: None,
        link,
    };
    let serving: Task = match (instrument.mode, lis) {
        (Mode::Answer, _) => Box::pin(answer::run(wiring.link, protocol, dialect, wiring.vitals)),
        (Mode::Relay, Some(lis)) => relay::start(wiring, lis),
        (Mode::Tap, lis) | (Mode::Relay, lis @ None) => tap::start(wiring, lis),
    };
    Box::pin(async move { tokio::join!(serving, vitals.watch_for_silence()).0 })
}
