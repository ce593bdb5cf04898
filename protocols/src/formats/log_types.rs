//! CLQMS's four-type layout: a table each for the data, service, security and error logs.

use serde_json::{Value, json};

use super::row_builder::RowBuilder;
use super::{ColumnCharset, MirrorRow, StoredEvent, non_blank, without_nulls};
use crate::audit::{Activity, LogType, Severity};

const CONTEXT_BYTES: usize = 16_000;

/// The columns that copy a field: name, field, length, and whether one is required.
const COPIED_COLUMNS: [(&str, &str, usize, bool); 9] = [
    ("entity_type", "entity_type", 50, true),
    ("entity_id", "entity_id", 36, true),
    ("user_id", "user_id", 36, true),
    ("application_id", "app_id", 50, false),
    ("session_id", "session_id", 100, false),
    ("site_id", "site_id", 36, false),
    ("workstation_id", "workstation_id", 36, false),
    ("pc_name", "pc_name", 100, false),
    ("ip_address", "ip_address", 45, false),
];

/// Each table, and the columns that only that table has.
const TABLES: [(&str, &str); 4] = [
    ("data_audit_log", "table_name VARCHAR(100), field_name VARCHAR(100), web_page VARCHAR(500)"),
    (
        "service_audit_log",
        "service_class VARCHAR(50), resource_type VARCHAR(100), resource_details JSON, service_name VARCHAR(100), port INT",
    ),
    (
        "security_audit_log",
        "security_class VARCHAR(50), resource_path VARCHAR(500), web_page VARCHAR(500)",
    ),
    (
        "error_audit_log",
        "error_code VARCHAR(50), error_message TEXT, error_details JSON, web_page VARCHAR(500)",
    ),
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
    let (table, (operation, event_type)) = match event.log_type() {
        LogType::Data => (0, data(event, &mut row)),
        LogType::Service => (1, service(event, &mut row)),
        LogType::Security => (2, security(event, &mut row)),
        LogType::Error => (3, error(event, &mut row)),
    };
    if event.log_type() != LogType::Service {
        row.text("web_page", 500, non_blank(event.context("route")));
    }
    let [previous, new] = match non_blank(event.context("direction")) {
        Some(direction) if event.text("field").is_none() && !event.field("payload").is_null() => {
            let state = if direction == "INBOUND" { "RECEIVING" } else { "SENDING" };
            ["IDLE", state].map(|status| json!({ "status": status }))
        }
        _ => event.changes(),
    };
    row.text("operation", 50, operation);
    row.text("event_type", 100, event_type);
    row.json("previous_value", &previous);
    row.json("new_value", &new);
    row.text("mechanism", 9, if event.is_manual() { "MANUAL" } else { "AUTOMATIC" });
    row.time("created_at", "%Y-%m-%d %H:%M:%S");
    row.long_text("reason", event.text("reason"));
    let mut context = row.context("context", CONTEXT_BYTES);
    let is_inbound = event.context("direction") == "INBOUND";
    let added = without_nulls(json!({
        "sample_id": event.list("sample_ids").next(),
        "bytes_received": event.field("payload")["bytes"].as_u64().filter(|_| is_inbound),
        "event": event.code(),
        "machine_id": event.text("machine_id"),
        "device_id": event.text("device_id"),
        "tx_id": event.text("tx_id"),
    }));
    if let Value::Object(added) = row.value("context", &added) {
        for (key, value) in added {
            context.entry(key).or_insert(value);
        }
    }
    row.finish(TABLES[table].0, "context", context)
}

pub fn tables() -> Vec<&'static str> {
    TABLES.map(|(table, _)| table).into()
}

pub fn ddl() -> String {
    let copied = COPIED_COLUMNS.map(|(column, _, length, is_required)| {
        format!("  {column} VARCHAR({length}){},\n", if is_required { " NOT NULL" } else { "" })
    });
    let table = |(table, own): (&str, &str)| {
        format!(
            "CREATE TABLE IF NOT EXISTS {table} (
  id BIGINT UNSIGNED NOT NULL AUTO_INCREMENT PRIMARY KEY,
  operation VARCHAR(50) NOT NULL,
  event_type VARCHAR(100),
{}  {},
  previous_value JSON,
  new_value JSON,
  mechanism ENUM('MANUAL', 'AUTOMATIC') NOT NULL,
  created_at DATETIME DEFAULT CURRENT_TIMESTAMP,
  reason TEXT,
  context JSON,
  INDEX idx_created (created_at),
  INDEX idx_operation_created (operation, created_at),
  INDEX idx_entity (entity_type, entity_id, created_at),
  INDEX idx_user_created (user_id, created_at),
  INDEX idx_site (site_id, created_at)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4;\n\n",
            copied.concat(),
            own.replace(", ", ",\n  ")
        )
    };
    TABLES.map(table).concat()
}

/// A row's `operation` and `event_type`.
type OperationAndType<'a> = (&'a str, &'a str);

fn data<'a>(event: &'a StoredEvent, row: &mut RowBuilder<'_>) -> OperationAndType<'a> {
    let plural = format!("{}s", event.required("entity_type"));
    row.text("table_name", 100, non_blank(event.context("table_name")).unwrap_or(&plural));
    row.text("field_name", 100, event.text("field"));
    (event.activity().as_str(), event.code())
}

fn service<'a>(event: &'a StoredEvent, row: &mut RowBuilder<'_>) -> OperationAndType<'a> {
    let code = event.code();
    let entity_type = event.required("entity_type");
    let (operation, class) = match code.split('_').next() {
        Some("INSTRUMENT" | "LINK") => ("COMMUNICATION", "communication"),
        Some("PRINT" | "PRINTER") => ("PRINT", "printing"),
        _ => (event.activity().as_str(), "resource"),
    };
    let port = event.field("port").as_u64().and_then(|port| u16::try_from(port).ok());
    let details = ["protocol", "direction", "message_type", "printer", "address"];
    let details = details.map(|key| (key, event.context(key).clone())).into_iter();
    row.text("service_class", 50, class);
    row.text("resource_type", 100, &*format!("{entity_type}_{class}"));
    row.json("resource_details", &without_nulls(details.chain([("port", port.into())]).collect()));
    row.text("service_name", 100, &*format!("labtap-{entity_type}"));
    row.text("port", 5, port.map(|port| port.to_string()).as_deref());
    (operation, code.strip_prefix("INSTRUMENT_").unwrap_or(code))
}

fn security<'a>(event: &'a StoredEvent, row: &mut RowBuilder<'_>) -> OperationAndType<'a> {
    let (operation, class) = match (event.code(), event.activity()) {
        ("AUTH_LOGIN_FAILED", _) => ("PASSWORD_FAIL", "authentication"),
        ("AUTHORIZATION_FAILED", _) => ("ACCESS_DENIED", "authorization"),
        (code, activity) if code.starts_with("AUTH_") => (activity.as_str(), "authentication"),
        (_, Activity::Read) => ("ACCESS", "authorization"),
        (code, activity) if code.starts_with("USER_") || code.starts_with("TOKEN_") => {
            (activity.as_str(), "authorization")
        }
        (_, activity) => (activity.as_str(), "system_change"),
    };
    row.text("security_class", 50, class);
    row.text("resource_path", 500, non_blank(event.context("route")));
    let outcome = match event.severity() {
        _ if event.is_failure() => "FAILURE",
        Severity::Debug | Severity::Info => "SUCCESS",
        _ => "WARNING",
    };
    (operation, outcome)
}

fn error<'a>(event: &'a StoredEvent, row: &mut RowBuilder<'_>) -> OperationAndType<'a> {
    let own_code = non_blank(event.context("error_code")).or(event.list("error_codes").next());
    let details = ["cause", "error_codes", "reply_code", "count"]
        .map(|key| (key, event.context(key).clone()));
    row.text("error_code", 50, own_code.unwrap_or(event.code()));
    row.long_text(
        "error_message",
        Some(event.explanation().unwrap_or(&crate::formats::label(event.code()))),
    );
    row.json("error_details", &without_nulls(details.into_iter().collect()));
    let event_type = match (event.severity(), event.code()) {
        // The layout's own query for recent errors looks for this.
        (Severity::Critical, _) => "CRITICAL",
        (_, "INSTRUMENT_MESSAGE_INVALID") => "VALIDATION_ERROR",
        (_, code) if code.starts_with("INSTRUMENT_MESSAGE") => "TRANSACTION_ERROR",
        _ => "SYSTEM_ERROR",
    };
    (event.severity().max(Severity::Warning).as_str(), event_type)
}
