//! LIMS Pro's `AuditLog` table.

use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::row_builder::RowBuilder;
use super::{ColumnCharset, MirrorRow, StoredEvent, without_nulls};
use crate::audit::Activity;

/// Actors' and records' UUIDs are version 5 in this namespace. It may never change.
const NAMESPACE: Uuid = Uuid::from_u128(0x6c61_6274_6170_4000_8000_6c69_6d73_0001);

/// In PostgreSQL, an index entry must fit in a third of a page.
const MAX_INDEXED_CHARS: usize = 256;

pub const TABLE: &str = "AuditLog";

pub const DDL: &str = r#"CREATE TYPE "AuditAction" AS ENUM ('CREATE', 'UPDATE', 'DELETE');

CREATE TABLE "AuditLog" (
  "id" UUID PRIMARY KEY,
  "at" TIMESTAMP NOT NULL DEFAULT now(),
  "action" "AuditAction" NOT NULL,
  "actorId" UUID NOT NULL,
  "actorEmail" TEXT NOT NULL,
  "table" TEXT NOT NULL,
  "recordId" UUID NOT NULL,
  "txId" TEXT,
  "ip" TEXT,
  "userAgent" TEXT,
  "reason" TEXT,
  "changes" JSONB
);

"#;

/// A value of the `AuditAction` type.
#[derive(Clone, Copy)]
enum Action {
    Create,
    Update,
    Delete,
}

impl Action {
    fn as_str(self) -> &'static str {
        match self {
            Self::Create => "CREATE",
            Self::Update => "UPDATE",
            Self::Delete => "DELETE",
        }
    }
}

/// The first cell is the row's id.
pub fn row(event: &StoredEvent, charset: ColumnCharset) -> MirrorRow {
    let user = event.required("user_id");
    let entity_type = event.required("entity_type");
    let derived = |parts: Value| Uuid::new_v5(&NAMESPACE, parts.to_string().as_bytes()).to_string();
    let action = match event.activity() {
        Activity::Delete => Action::Delete,
        Activity::Create | Activity::Import | Activity::Export | Activity::Read => Action::Create,
        Activity::Login | Activity::Logout => Action::Create,
        _ => Action::Update,
    };
    let mut row = RowBuilder::new(event, charset);
    row.text("id", 36, &*event.id().to_string());
    row.text("actorId", 36, &*derived(json!(["actor", user])));
    row.text("actorEmail", MAX_INDEXED_CHARS, user);
    row.text("action", 6, action.as_str());
    row.text("table", MAX_INDEXED_CHARS, entity_type);
    let record =
        json!(["record", event.required("site_id"), entity_type, event.required("entity_id")]);
    row.text("recordId", 36, &*derived(record));
    row.time("at", "%Y-%m-%d %H:%M:%S%.3f");
    for (column, field) in [("ip", "ip_address"), ("userAgent", "app_id"), ("txId", "tx_id")] {
        row.text(column, MAX_INDEXED_CHARS, event.text(field));
    }
    row.long_text("reason", event.text("reason"));

    let facts = [
        "event",
        "activity",
        "severity",
        "entity_id",
        "site_id",
        "workstation_id",
        "machine_id",
        "device_id",
    ];
    let facts =
        without_nulls(facts.map(|key| (key, event.field(key).clone())).into_iter().collect());
    let [old, new] = match (event.changes(), action) {
        ([Value::Null, Value::Null], Action::Delete) => [facts.clone(), Value::Null],
        ([Value::Null, Value::Null], Action::Update) => [json!({}), facts.clone()],
        ([Value::Null, Value::Null], _) => [Value::Null, facts.clone()],
        (changes, _) => changes,
    };
    let parts = [("old", old), ("new", new), ("event", facts)]
        .into_iter()
        .filter(|(_, part)| !part.is_null());
    let mut changes: Map<_, _> =
        parts.map(|(key, part)| (key.into(), row.value("changes", &part))).collect();
    changes.insert("context".into(), row.context("changes", 16_000).into());
    row.finish(TABLE, "changes", changes)
}

/// The id to use if another row already has the event's id. This happens after a fork, which chains
/// an event a second time.
pub fn fallback_id(event: &StoredEvent) -> String {
    event.id_from_hash().to_string()
}
