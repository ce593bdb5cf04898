//! Mirrors, on real database servers. The tables come from each target system's own documents.

use std::collections::HashSet;

use serde_json::{Value, json};

use crate::support::databases::{MariaDb, Postgres};
use crate::support::{
    Chain, Store, labtap, parse_lines, run, sha256, shared, wait_for, wait_until,
};

const CANONICAL: [&str; 4] = ["logpatient", "logorder", "logmaster", "logsystem"];
const LOG_TYPES: [&str; 4] =
    ["data_audit_log", "service_audit_log", "security_audit_log", "error_audit_log"];

trait Target {
    fn url(&self) -> String;
    fn restart(&mut self);
    /// The `labtap` object of each row.
    fn marks(&self, layout: &str) -> Vec<Value>;
}

impl Target for MariaDb {
    fn url(&self) -> String {
        format!("mysql://mirror:p%40ss@127.0.0.1:{}/lab", self.port)
    }

    fn restart(&mut self) {
        self.crash();
        self.resume();
    }

    fn marks(&self, layout: &str) -> Vec<Value> {
        let tables = if layout == "clqms" { CANONICAL } else { LOG_TYPES };
        parse_lines(
            &self.sql(
                &tables
                    .map(|table| format!("SELECT json_extract(context, '$.labtap') FROM {table};"))
                    .concat(),
            ),
        )
    }
}

impl Target for Postgres {
    fn url(&self) -> String {
        self.url("lims_app_role")
    }

    fn restart(&mut self) {
        self.crash();
        self.resume();
    }

    fn marks(&self, _: &str) -> Vec<Value> {
        parse_lines(&self.sql("SELECT changes->'labtap' FROM \"AuditLog\""))
    }
}

fn document(name: &str) -> String {
    std::fs::read_to_string(shared(&format!("requirements/{name}.md"))).unwrap()
}

/// Each part of `text` that runs from `start` up to `end`.
fn excerpts<'a>(text: &'a str, start: &str, end: &str) -> Vec<&'a str> {
    text.match_indices(start).map(|(at, _)| text[at..].split_once(end).unwrap().0).collect()
}

fn our_ddl(layout: &str) -> String {
    run(&mut labtap(&["store", "mirror", "ddl", layout])).ok().stdout
}

fn cursor_table() -> String {
    excerpts(&our_ddl("lims-pro"), "CREATE TABLE IF NOT EXISTS labtap", ";")[0].to_owned() + ";"
}

fn mariadb(charset: &str, tables: &str) -> MariaDb {
    let server = MariaDb::start(charset);
    server.sql(&format!("{tables} CREATE USER mirror@'127.0.0.1' IDENTIFIED BY 'p@ss'; GRANT SELECT, INSERT ON lab.* TO mirror@'127.0.0.1';"));
    server
}

fn postgres(tables: &str) -> Postgres {
    let server = Postgres::start();
    server.sql(&format!("{tables} CREATE ROLE lims_app_role LOGIN; GRANT SELECT, INSERT ON ALL TABLES IN SCHEMA public TO lims_app_role;"));
    server
}

fn mirrored(target: &dyn Target, layout: &str) -> Store {
    let mut store = Store::new(None);
    store.configure(&format!("[anomalies]\ncheck_every = \"50ms\"\n[[mirror]]\nid = \"m\"\nlayout = \"{layout}\"\nurl_file = \"url\""));
    std::fs::write(store.path("data/url"), target.url()).unwrap();
    store.start();
    store
}

/// Kills the store and the target during the copy. Then checks that the target has exactly the
/// store's events.
fn copy_through_crashes(target: &mut dyn Target, layout: &str) -> Store {
    let mut store = mirrored(target, layout);
    crate::support::exports::of_every_kind(&store);
    let mut chain = Chain::new();
    for round in 0..4 {
        store.wait_until_forwarded();
        store.extend(&mut chain, (0..1500).map(|_| json!({})));
        wait_until("the copy to start", || {
            store.status()["destinations"][0]["backlog"].as_u64() < Some(1500)
        });
        if round % 2 == 0 {
            target.restart();
        } else {
            store.kill();
            store.start();
        }
    }
    // After a fork, an event with the same id appears in a second stream.
    store.deliver([json!({ "id": chain.events()[0]["id"] })]);
    let export = store.run(&["export"]).ok().stdout;
    store.wait_until_forwarded();
    let marks = target.marks(layout);
    let hashes: HashSet<_> = marks.iter().map(|mark| mark["hash"].as_str().unwrap()).collect();
    assert_eq!(hashes.len(), marks.len(), "an event landed twice");
    assert!(export.lines().all(|line| hashes.contains(&*sha256(line))), "an event is missing");
    assert_eq!(marks.iter().filter(|mark| mark["truncated"].is_array()).count(), 3);
    store
}

#[test]
#[ignore = "needs MariaDB and ../shared/requirements"]
fn canonical_tables_get_each_event_once_with_the_contracts_context() {
    let contract = document("clqms-contract");
    let table = |name: &str| {
        excerpts(&contract, "CREATE TABLE", ";")[0]
            .replace("${TABLE}", name)
            .replace("${PK}", "LogID")
            + ";"
    };
    let mut target = mariadb("utf8mb3", &(CANONICAL.map(table).concat() + &cursor_table()));
    copy_through_crashes(&mut target, "clqms");
    let lacking = |table, condition, keys: &str| {
        let paths: Vec<_> = keys.split(' ').map(|key| format!("'$.{key}'")).collect();
        target.sql(&format!("SELECT count(*) > 0, sum(NOT json_contains_path(Context, 'all', {}) OR length(Context) > 16000) FROM {table} WHERE {condition}", paths.join(",")))
    };
    for table in CANONICAL {
        assert_eq!(
            lacking(table, "TRUE", "request_id route timestamp_utc entity_type entity_version"),
            "1\t0"
        );
    }
    assert_eq!(lacking("logorder", "EventID LIKE 'QC%'", "qc_run_id instrument_id"), "1\t0");
    assert_eq!(
        lacking(
            "logsystem",
            "EventID LIKE 'EXPORT_JOB%'",
            "batch_id record_count job_name success_count failure_count"
        ),
        "1\t0"
    );
    let result = "SELECT TblName, UserID, SiteID, DIDType, ActivityID, json_value(Context, '$.sample_ids[0]') FROM logorder WHERE RecID = 'hl7'";
    assert_eq!(target.sql(result), "instrument\tSYSTEM\tSITE-T\tADDRESS\tIMPORT\tS-1");

    let added: Vec<Value> =
        serde_json::from_str(&run(&mut labtap(&["store", "mirror", "event-ids"])).ok().stdout)
            .unwrap();
    for code in labtap_protocols::audit::EventCode::ALL {
        let is_in_contract = contract
            .split(|c: char| !c.is_alphanumeric() && c != '_')
            .any(|word| word == code.name());
        assert_ne!(is_in_contract, added.iter().any(|entry| entry["key"] == code.name()), "{code}");
    }
}

#[test]
#[ignore = "needs MariaDB and ../shared/requirements"]
fn four_type_tables_read_like_their_example_and_answer_their_documents_queries() {
    let plan = document("clqms-log-types");
    // Leave out the document's partitions: the server refuses them, because their column is not in
    // the primary key.
    let tables: String = excerpts(&plan, "CREATE TABLE", ") ENGINE")
        .iter()
        .map(|table| format!("{table}\n);"))
        .collect();
    let mut target = mariadb("latin1", &(tables + &cursor_table()));
    let store = copy_through_crashes(&mut target, "clqms-log-types");
    let change = json!({
        "event": "PATIENT_DEMOGRAPHICS_UPDATED", "log_type": "data", "activity": "UPDATE", "entity_type": "patient",
        "entity_id": "PAT-2026-001234", "user_id": "USR-001", "mechanism": "MANUAL", "field": "Phone", "new_value": "x",
    });
    store.deliver([change, json!({ "entity_id": "INST-001" })]);
    store.wait_until_forwarded();
    let queries = excerpts(plan.split_once("### 5.1").unwrap().1, "SELECT", ";");
    assert!(
        queries.len() == 6
            && queries.iter().all(|query| !target.sql(&query.replace('*', "1")).is_empty())
    );

    let example: Value =
        serde_json::from_str(excerpts(plan.split_once("### 3.2").unwrap().1, "{", "```")[0])
            .unwrap();
    let pairs: Vec<_> =
        example.as_object().unwrap().keys().map(|column| format!("'{column}', {column}")).collect();
    let select = format!(
        "SELECT json_object({}) FROM service_audit_log WHERE entity_id = 'hl7' AND event_type = 'RESULT_RECEIVED'",
        pairs.join(",")
    );
    let row: Value = serde_json::from_str(&target.sql(&select)).unwrap();
    for same in [
        "operation",
        "entity_type",
        "service_class",
        "resource_type",
        "previous_value",
        "new_value",
        "mechanism",
        "event_type",
        "user_id",
        "reason",
    ] {
        assert_eq!(row[same], example[same], "{same}");
    }
    for (column, value) in example.as_object().unwrap() {
        assert_eq!(row[column].is_null(), value.is_null(), "{column}");
        assert!(
            value.as_object().into_iter().flatten().all(|(key, _)| !row[column][key].is_null()),
            "{column}: {row}"
        );
    }
}

#[test]
#[ignore = "needs PostgreSQL and ../shared/requirements"]
fn lims_table_gets_each_event_once_under_a_role_that_can_only_insert() {
    let table =
        excerpts(&document("lims-pro"), "CREATE TABLE", ";")[0].replace("  table ", "  \"table\" ");
    let kinds = "CREATE EXTENSION \"uuid-ossp\"; CREATE TYPE \"AuditAction\" AS ENUM ('CREATE', 'UPDATE', 'DELETE');";
    let mut target = postgres(&format!("{kinds} {table}; {}", cursor_table()));
    copy_through_crashes(&mut target, "lims-pro");
    let select = "SELECT count(DISTINCT actorId), count(DISTINCT recordId), min(actorEmail), min(\"table\") FROM \"AuditLog\" WHERE changes->'event'->>'entity_id' = 'chem-1' AND changes->'event'->>'site_id' = 'SITE-T'";
    assert_eq!(target.sql(select), "1|1|SYSTEM|instrument");
}

#[test]
#[ignore = "needs MariaDB and PostgreSQL"]
fn printed_tables_work_and_a_row_that_the_target_refuses_is_held_until_skipped() {
    let refusing = |table: &str| {
        format!(
            "\nDELIMITER //\nCREATE TRIGGER no_{table} BEFORE INSERT ON {table} FOR EACH ROW IF NEW.reason = 'poison' THEN SIGNAL SQLSTATE '45000'; END IF//\nDELIMITER ;\n"
        )
    };
    let tables = our_ddl("clqms")
        + &our_ddl("clqms-log-types")
        + &refusing("logorder")
        + &refusing("service_audit_log");
    let (mariadb, postgres) = (
        mariadb("utf8mb4", &tables),
        postgres(
            &(our_ddl("lims-pro") + "ALTER TABLE \"AuditLog\" ADD CHECK (reason <> 'poison');"),
        ),
    );
    for (target, layout) in
        [(&mariadb as &dyn Target, "clqms"), (&mariadb, "clqms-log-types"), (&postgres, "lims-pro")]
    {
        let store = mirrored(target, layout);
        let chain =
            store.deliver(["张😀", "poison", "after"].map(|reason| json!({ "reason": reason })));
        let seqs = || {
            target
                .marks(layout)
                .iter()
                .filter(|mark| mark["stream"] == chain.stream && mark["truncated"].is_null())
                .map(|mark| mark["seq"].clone())
                .collect::<Vec<_>>()
        };
        assert!(
            store.wait_for_anomaly("delivery_held")["detail"].as_str().unwrap().contains("seq 2")
        );
        assert_eq!(seqs(), [1]);
        store.run(&["skip", "--destination", "m", "--reason", "the target's rule"]).ok();
        store.wait_until_forwarded();
        assert_eq!(seqs(), [1, 3]);
    }
    assert_eq!(mariadb.sql("SELECT Reason FROM logorder ORDER BY LogOrderID LIMIT 1"), "张😀");
}

#[test]
#[ignore = "needs MariaDB"]
fn missing_or_untransactional_table_is_named_and_no_error_shows_the_password() {
    let target = mariadb("utf8mb4", "");
    let store = mirrored(&target, "clqms");
    let error = |saying: &str| {
        wait_for(saying, || {
            Some(store.status()["destinations"][0]["error"].to_string())
                .filter(|error| error.contains(saying))
        })
    };
    assert!(error("labtap_mirror_cursor").contains("mirror ddl clqms"));
    target.sql(&our_ddl("clqms").replacen("InnoDB", "MyISAM", 1));
    error("logpatient");
    std::fs::write(store.path("data/url"), target.url().replace("p%40ss", "wr0ng")).unwrap();
    assert!(!error("denied").contains("wr0ng"));
    target.sql("ALTER TABLE logpatient ENGINE=InnoDB");
    std::fs::write(store.path("data/url"), target.url()).unwrap();
    store.wait_until_forwarded();
}
