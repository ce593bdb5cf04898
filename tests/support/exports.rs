//! Events for the tests of export formats, mirrors and syslog.

use serde_json::json;

use super::wire::Analyzer;
use super::{Chain, Lab, Store, listening};

/// Gives the store a real result, one event of each code, and the events of [`Chain::awkward`].
pub(crate) fn of_every_kind(store: &Store) {
    let lab = Lab::started(&(listening("hl7") + &store.destination()));
    lab.connect("hl7").send_hl7("1");
    lab.wait_until_delivered();
    let of_code = |code: &labtap_protocols::audit::EventCode| json!({ "event": code.name(), "table": code.table, "log_type": code.log_type, "activity": code.activity, "severity": code.severity });
    store.deliver(
        labtap_protocols::audit::EventCode::ALL.iter().map(of_code).chain(Chain::awkward()),
    );
}
