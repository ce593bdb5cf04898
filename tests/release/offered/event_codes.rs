//! The event codes. A program may record any code of the catalog, so each is recorded once.

use std::path::Path;

use serde_json::{Value, json};

use super::agent_replies::{APPLICATIONS, emit};
use super::{Names, list_file, text};
use crate::support::Lab;

/// The context that the CLQMS contract requires, for all its families of codes together.
const CONTEXT: &str = "job_name consent_type entity_version visit_id from_status to_status \
    order_id priority source specimen_id specimen_status result_id verification_state qc_run_id \
    instrument_id config_group change_ticket target_user_id target_role auth_flow failure_reason \
    batch_id record_count archive_id policy_name approved_by";

pub(super) fn ask(binary: &Path) -> Names {
    let mut lab = Lab::of(binary, APPLICATIONS);
    lab.start();
    let address = lab.address("applications");
    let context: Value = CONTEXT.split(' ').map(|key| (key, "some")).collect();
    let record = |code: &str| {
        let event = json!({
            "event": code, "entity_type": "thing", "entity_id": "1", "app_id": "catalog",
            "field": "status", "previous_value": "old", "new_value": "new", "context": context,
        });
        emit(&lab, &address, &event).status()
    };
    assert_eq!(record("UNKNOWN_CODE_RECORDED"), 422);
    for line in text(&list_file("event_codes")).lines() {
        record(line.split(' ').next().unwrap());
    }
    let classes = |event: &Value| {
        let keys = ["event", "table", "log_type", "activity", "severity"];
        keys.map(|key| event[key].as_str().unwrap()).join(" ")
    };
    lab.events().iter().filter(|event| event["app_id"] == "catalog").map(classes).collect()
}
