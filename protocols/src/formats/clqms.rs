//! CLQMS's canonical layout: `logpatient`, `logorder`, `logmaster` and `logsystem`.

use serde_json::{Map, Value, json};

use super::row_builder::RowBuilder;
use super::{ColumnCharset, MirrorRow, StoredEvent, label, non_blank};
use crate::audit::{EventCode, Table, shorten};
use crate::workstation::application::contract::family_keys;

/// The size limit of the event's context. It leaves room for the contract's own keys within the 16
/// KB.
const CONTEXT_BYTES: usize = 12_000;

/// The columns that copy a field: name, field, length, and whether one is required.
const COPIED_COLUMNS: [(&str, &str, usize, bool); 14] = [
    ("TblName", "entity_type", 64, true),
    ("RecID", "entity_id", 64, true),
    ("FldName", "field", 128, false),
    ("UserID", "user_id", 64, true),
    ("SiteID", "site_id", 32, true),
    ("DIDType", "device_id_type", 32, false),
    ("DID", "device_id", 128, false),
    ("MachineID", "machine_id", 128, false),
    ("SessionID", "session_id", 128, true),
    ("AppID", "app_id", 64, true),
    ("ProcessID", "tx_id", 128, false),
    ("EventID", "event", 80, true),
    ("Reason", "reason", 512, false),
    ("IpAddress", "ip_address", 45, false),
];

pub fn row(event: &StoredEvent, charset: ColumnCharset) -> MirrorRow {
    let mut row = RowBuilder::new(event, charset);
    for (column, field, length, is_required) in COPIED_COLUMNS {
        row.text(
            column,
            length,
            if is_required { Some(event.required(field)) } else { event.text(field) },
        );
    }
    for (column, field) in [("FldValuePrev", "previous_value"), ("FldValueNew", "new_value")] {
        let value = Some(event.field(field)).filter(|value| !value.is_null());
        let text = value.map(|value| value.as_str().map_or_else(|| value.to_string(), Into::into));
        row.long_text(column, text.as_deref());
    }
    row.text("WebPageID", 128, non_blank(event.context("web_page")));
    row.text("ActivityID", 24, event.activity().as_str());
    row.time("LogDate", "%Y-%m-%d %H:%M:%S%.3f");
    let mut context = row.context("Context", CONTEXT_BYTES);
    for key in required_keys(event) {
        if !context.contains_key(key) {
            context.insert(key.into(), row.value("Context", &derived(event, key)));
        }
    }
    context.insert("request_id".into(), json!(event.id()));
    context.insert("timestamp_utc".into(), event.timestamp().into());
    if let Some(sha256) = non_blank(&event.field("payload")["sha256"]) {
        let name = format!("sha256:{}", shorten(sha256, 64));
        context.insert("blob_ref".into(), row.value("Context", &name.into()));
    }
    row.finish(event.table().as_str(), "Context", context)
}

/// A row as one JSON object, with its table's name under `table`.
pub fn json(event: &StoredEvent) -> Value {
    let MirrorRow { table, cells } = row(event, ColumnCharset::Unicode);
    let cell = |(column, text): (&str, Option<String>)| match (column, text) {
        ("Context", Some(json)) => {
            (column.to_owned(), serde_json::from_str(&json).unwrap_or_default())
        }
        (column, text) => (column.into(), Value::from(text)),
    };
    [("table".to_owned(), table.into())]
        .into_iter()
        .chain(cells.into_iter().map(cell))
        .collect::<Map<_, _>>()
        .into()
}

pub fn tables() -> Vec<&'static str> {
    Table::ALL.iter().map(|table| table.as_str()).collect()
}

pub fn ddl() -> String {
    let copied = COPIED_COLUMNS.map(|(column, _, length, is_required)| {
        format!("  `{column}` VARCHAR({length}){},\n", if is_required { " NOT NULL" } else { "" })
    });
    let table = |(table, key): (&str, &str)| {
        let indexes =
            [("recid", "RecID"), ("userid", "UserID"), ("eventid", "EventID"), ("site", "SiteID")]
                .map(|(name, column)| {
                    format!(",\n  INDEX `idx_{table}_{name}_logdate` (`{column}`, `LogDate`)")
                });
        format!(
            "CREATE TABLE IF NOT EXISTS `{table}` (
  `Log{key}ID` BIGINT UNSIGNED NOT NULL AUTO_INCREMENT PRIMARY KEY,
{}  `FldValuePrev` TEXT,
  `FldValueNew` TEXT,
  `WebPageID` VARCHAR(128),
  `ActivityID` VARCHAR(24) NOT NULL,
  `LogDate` DATETIME(3) NOT NULL,
  `Context` JSON NOT NULL,
  INDEX `idx_{table}_logdate` (`LogDate`){}
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4;\n\n",
            copied.concat(),
            indexes.concat()
        )
    };
    tables().into_iter().zip(["Patient", "Order", "Master", "System"]).map(table).collect()
}

/// The entries that CLQMS's `event_id.json` needs for labtap's own codes.
pub fn added_codes() -> Value {
    let added = EventCode::ALL.iter().filter(|code| code.is_labtap_code());
    added.map(|code| json!({ "key": code.name(), "value": label(code.name()) })).collect()
}

fn required_keys(event: &StoredEvent) -> impl Iterator<Item = &'static str> {
    let code = event.code();
    let starts = |starts: &[&str]| starts.iter().any(|start| code.starts_with(start));
    let by_class: &[&str] = match () {
        () if starts(&["PATIENT_", "ORDER_", "RESULT_"]) => &["diff", "validation_profile"],
        () if starts(&["IMPORT_JOB", "EXPORT_JOB", "JOB_", "INTEGRATION_SYNC"]) => {
            &["success_count", "failure_count"]
        }
        () if starts(&["AUTH", "TOKEN_"]) => &["failure_reason", "token_type"],
        () if starts(&["AUDIT_ARCHIVE", "AUDIT_PURGE", "LEGAL_HOLD"]) => {
            &["window_start", "window_end"]
        }
        () => &[],
    };
    let by_family = family_keys(code).iter().map(|keys| keys[0]);
    ["route", "job_name", "entity_type", "entity_version"]
        .into_iter()
        .chain(by_family)
        .chain(by_class.iter().copied())
}

/// A value for a required key that the context lacks: the closest fact in the event, or null.
/// Nothing is invented.
fn derived(event: &StoredEvent, key: &str) -> Value {
    let short = |text: Option<&str>| text.map(|text| shorten(text, 64).into_owned()).into();
    match key {
        "route" => short(Some(&format!("labtap/{}", event.required("entity_type")))),
        "job_name" => "labtap".into(),
        "entity_type" => short(Some(event.required("entity_type"))),
        // `seq` rises with each event of the entity, and a version needs no more than that.
        "entity_version" => event.head.seq.0.into(),
        "instrument_id" => short(event.text("entity_id")),
        "qc_run_id" | "batch_id" => short(event.text("tx_id").or(event.text("id"))),
        "auth_flow" => short(event.text("entity_type")),
        "failure_reason" if event.is_failure() => {
            short(event.text("reason").or(event.text("event")))
        }
        "diff" => {
            event.text("field").iter().map(|field| json!({ "field": shorten(field, 64) })).collect()
        }
        _ => Value::Null,
    }
}
