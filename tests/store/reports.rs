//! Exports, read by programs that are not labtap.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::exports::of_every_kind;
use crate::support::{Chain, Engine, Ran, Store, column, labtap, parse_lines, run};

on_both_engines!(
    export_has_the_exact_lines_that_match_and_is_on_record,
    bundle_is_checked_offline_with_the_public_key_alone,
);

fn export(store: &Store, request: Value) -> Vec<u8> {
    store.call_with(store.admin(), "POST export", &request).ok().body
}

fn export_has_the_exact_lines_that_match_and_is_on_record(engine: Engine) {
    let store = Store::on(engine, "");
    let chain =
        store.deliver((0..1300).map(
            |n| json!({ "time": "2020-01-01T00:00:00.000Z", "device_id": (n % 2).to_string() }),
        ));
    let even: String = chain.lines.iter().step_by(2).map(|line| format!("{line}\n")).collect();
    assert_eq!(export(&store, json!({ "format": "jsonl", "deviceId": "0" })), even.as_bytes());
    assert_eq!(export(&store, json!({ "filters": { "deviceId": 0 } })), even.as_bytes());
    assert_eq!(store.run(&["export", "--filter", "deviceId=0"]).ok().stdout, even);
    Ran::fed(&mut labtap(&["verify", "-"]), export(&store, Value::Null)).ok();

    let (started, finished) =
        (store.own_events("EXPORT_JOB_STARTED"), store.own_events("EXPORT_JOB_FINISHED"));
    assert_eq!(
        (&started[0]["user_id"], &started[0]["context"]["filters"]),
        (&json!("chief"), &json!({ "deviceId": "0" }))
    );
    assert_eq!(
        (&finished[0]["tx_id"], &finished[0]["context"]["record_count"]),
        (&started[0]["tx_id"], &json!(650))
    );
}

fn bundle_is_checked_offline_with_the_public_key_alone(engine: Engine) {
    let store = Store::on(engine, "");
    store.deliver(
        (1..=6).map(|n| json!({ "id": format!("event-{n}"), "device_id": (n % 2).to_string() })),
    );
    let [whole, part] =
        [json!({ "format": "bundle" }), json!({ "format": "bundle", "deviceId": "1" })]
            .map(|request| String::from_utf8(export(&store, request)).unwrap());
    let key = store.run(&["key", "public"]).ok().stdout;
    drop(store);
    let verify = |bundle: &str, key: &str| {
        Ran::fed(&mut labtap(&["verify", "-", "--public-key", key.trim()]), bundle)
    };
    assert!(verify(&whole, &key).ok().stdout.contains("every chain intact"));
    assert!(verify(&part.replace('\n', "\r\n"), &key).ok().stdout.contains("3 events"));
    verify(&whole, &"7".repeat(64)).fails(1, "another key");
    Ran::fed(&mut labtap(&["verify", "-"]), &whole).fails(1, "--public-key");
    verify(&whole.replacen("\"v\":1", "\"v\":2", 1), &key).fails(1, "has format 2");

    let without = |bundle: &str, text: &str| {
        bundle.split_inclusive('\n').filter(|line| !line.contains(text)).collect::<String>()
    };
    for (changed, finding) in [
        (whole.replace("event-3", "event-x"), "seq 3 was altered"),
        (part.replace("event-3", "event-x"), "altered or moved"),
        (without(&whole, "event-6"), "were signed"),
        (without(&part, "event-3"), "were signed"),
        (part.replace("\"deviceId\":\"1\"", ""), "manifest was altered"),
        (without(&without(&whole, "signature"), "record_count"), "cut short"),
        (whole.clone() + "more\n", "added after"),
    ] {
        verify(&changed, &key).fails(1, finding);
    }
}

#[test]
#[ignore = "needs Python"]
fn csv_has_a_mark_whole_rows_and_no_formula() {
    let store = Store::started();
    store.deliver(
        Chain::awkward()
            .into_iter()
            .chain([json!({ "user_id": "Zoë, \"Z\"", "context": { "sample_ids": ["0042"] } })]),
    );
    let file = export(&store, json!({ "format": "csv" }));
    assert!(file.starts_with("\u{feff}".as_bytes()) && file.ends_with(b"\r\n"));
    let read = "import csv, json; print(json.dumps(list(csv.DictReader(open(0, encoding='utf-8-sig', newline=''), strict=True))))";
    let rows: Vec<Value> = serde_json::from_str(
        &Ran::fed(Command::new("python3").args(["-c", read]), file).ok().stdout,
    )
    .unwrap();
    let row = rows.iter().find(|row| row["user_id"] == "Zoë, \"Z\"").unwrap();
    assert_eq!((&row["sample_ids"], &row["seq"]), (&json!("'0042"), &json!("4")));
    for cell in rows
        .iter()
        .flat_map(|row| row.as_object().unwrap().values())
        .map(|cell| cell.as_str().unwrap())
    {
        assert!(
            !cell.trim_start().starts_with(['=', '+', '-', '@'])
                && cell.encode_utf16().count() < 32_767,
            "{cell}"
        );
    }
}

#[test]
#[ignore = "needs poppler"]
fn pdf_has_every_event_over_as_many_pages_as_it_takes() {
    let store = Store::started();
    store.deliver(
        Chain::awkward()
            .into_iter()
            .chain((0..200).map(|n| json!({ "user_id": format!("Zoë ({n}\\"), "reason": "张" }))),
    );
    let file = store.path("report.pdf");
    store.run(&["export", "--format", "pdf", "--output", file.to_str().unwrap()]).ok();
    let read = run(Command::new("pdftotext").arg("-layout").arg(&file).arg("-")).ok();
    assert_eq!(read.stderr, "");
    assert!((0..200).all(|n| read.stdout.contains(&format!("Zoë ({n}\\"))));
    assert!(["page 12", "&#24352;", "End of report"].iter().all(|text| read.stdout.contains(text)));
    store.run(&["export", "--output", file.to_str().unwrap()]).fails(1, "exists");
}

#[test]
#[ignore = "needs Node.js, with two FHIR validators"]
fn fhir_passes_two_validators_which_do_fail_a_bad_resource() {
    let store = Store::started();
    of_every_kind(&store);
    let file = String::from_utf8(export(&store, json!({ "format": "fhir" }))).unwrap();
    let validate = |file: &str| {
        Ran::fed(
            Command::new("node").arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peers/fhir.cjs")),
            file,
        )
    };
    assert_eq!(validate(&file).ok().stdout.trim(), file.lines().count().to_string());
    validate(&file.lines().next().unwrap().replace("\"recorded\"", "\"when\""))
        .fails(1, "medplum: ")
        .fails(1, "fhir: ");
    let details = parse_lines(&file)[0]["entity"][0]["detail"].take();
    assert_eq!(column(details.as_array().unwrap(), "/type")[..4], ["id", "stream", "seq", "hash"]);
}

#[test]
fn audit_entries_flag_health_information_and_rows_name_their_table() {
    let store = Store::started();
    of_every_kind(&store);
    let first = |format, event| {
        parse_lines(
            &String::from_utf8(export(&store, json!({ "format": format, "event": event })))
                .unwrap(),
        )
        .remove(0)
    };
    let result = first("audit-entry", "INSTRUMENT_RESULT_RECEIVED");
    assert_eq!(
        (&result["involvesPHI"], &result["phiTypes"]),
        (&json!(true), &json!(["PATIENT_IDENTIFIER", "SPECIMEN_IDENTIFIER", "LAB_RESULTS"]))
    );
    let failure = first("audit-entry", "AUTH_LOGIN_FAILED");
    assert_eq!(
        [&failure["involvesPHI"], &failure["success"], &failure["eventType"]],
        [&json!(false), &json!(false), &json!("LOGIN_FAILED")]
    );
    let row = first("clqms", "INSTRUMENT_RESULT_RECEIVED");
    assert_eq!(
        [&row["table"], &row["RecID"], &row["Context"]["request_id"]],
        [&json!("logorder"), &json!("hl7"), &result["eventId"]]
    );
}

#[test]
#[ignore = "needs ../shared/requirements"]
fn audit_entries_have_the_fields_and_words_of_their_document() {
    let document =
        std::fs::read_to_string(crate::support::shared("requirements/audit-trail.md")).unwrap();
    let words = |start: &str, end: &str| -> Vec<_> {
        let block = document.split_once(start).unwrap().1.split_once(end).unwrap().0;
        block
            .lines()
            .filter_map(|line| line.split_whitespace().next())
            .filter(|word| *word != "//")
            .collect()
    };
    let store = Store::started();
    of_every_kind(&store);
    for entry in
        parse_lines(&String::from_utf8(export(&store, json!({ "format": "audit-entry" }))).unwrap())
    {
        assert!(
            words("model AuditEntry {", "// Relations")
                .iter()
                .all(|field| entry.get(field).is_some()),
            "{entry}"
        );
        for (field, kind) in [
            ("eventType", "AuditEventType"),
            ("eventCategory", "AuditCategory"),
            ("severity", "AuditSeverity"),
        ] {
            assert!(
                words(&format!("enum {kind} {{"), "}").contains(&entry[field].as_str().unwrap()),
                "{entry}"
            );
        }
    }
}
