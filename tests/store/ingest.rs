//! The store's side of the delivery protocol, with a client that is not labtap's agent.

use std::io::Write;

use serde_json::{Value, json};

use crate::support::wire::{Analyzer, hl7_result};
use crate::support::{
    Engine, Lab, Store, files, holds, http, labtap, listening, messages, run, sha256,
};

on_both_engines!(
    receipt_is_the_head_and_known_lines_change_nothing,
    gap_is_refused_with_the_head,
    fork_stores_nothing_and_is_recorded_once,
    batch_is_stored_whole_or_not_at_all,
    odd_but_well_chained_event_is_kept_and_flagged,
    stream_belongs_to_the_agent_that_first_wrote_it,
    forwarded_payloads_arrive_before_their_events_and_are_held_to_their_hashes
);

const STREAM: &str = "7b1c1f1e-0000-4000-8000-000000000001";

/// A chain of `count` lines. The lines from `seq` 3 on contain `mark`.
fn chain(count: usize, mark: &str) -> Vec<String> {
    let mut prev = "0".repeat(64);
    let line = |seq| {
        let event = json!({
            "id": format!("id-{seq}"), "time": "2026-01-02T03:04:05.000Z", "event": "A_SITES_OWN_CODE", "activity": "READ",
            "table": "logsystem", "log_type": "service", "severity": "INFO", "later_field": if seq < 3 { "" } else { mark },
            "stream": STREAM, "seq": seq, "prev": prev,
        });
        prev = sha256(format!("{event} "));
        format!("{event} \n")
    };
    (1..=count).map(line).collect()
}

fn head(lines: &[String], seq: usize) -> Value {
    json!({ "stream": STREAM, "seq": seq, "hash": sha256(lines[seq - 1].trim_end_matches('\n')) })
}

fn post(store: &Store, lines: &[String]) -> (u16, Value) {
    store.post(&store.token, "", lines.concat())
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
}

fn receipt_is_the_head_and_known_lines_change_nothing(engine: Engine) {
    let (store, lines) = (Store::on(engine, ""), chain(5, "a"));
    assert_eq!(post(&store, &lines[..3]), (200, head(&lines, 3)));
    assert_eq!(post(&store, &lines[..3]), (200, head(&lines, 3)));
    let packed = gzip(lines[1..].concat().trim_end_matches('\n').as_bytes());
    assert_eq!(store.post(&store.token, "Content-Encoding: gzip", packed), (200, head(&lines, 5)));
    let (_, receipt) = post(&store, &lines[..2]);
    assert_eq!(
        (&receipt["seq"], &receipt["common"]["hash"]),
        (&json!(5), &head(&lines, 2)["hash"])
    );
    assert_eq!(store.lines(), lines.concat());
}

fn gap_is_refused_with_the_head(engine: Engine) {
    let (store, lines) = (Store::on(engine, ""), chain(5, "a"));
    assert_eq!(
        post(&store, &lines[1..]),
        (409, json!({ "error": "gap", "stream": STREAM, "seq": 0, "hash": "0".repeat(64) }))
    );
    post(&store, &lines[..2]);
    let (status, reply) = post(&store, &lines[3..]);
    assert_eq!(
        (status, &reply["error"], &reply["hash"]),
        (409, &json!("gap"), &head(&lines, 2)["hash"])
    );
}

fn fork_stores_nothing_and_is_recorded_once(engine: Engine) {
    let (store, lines, twin) = (Store::on(engine, ""), chain(4, "a"), chain(6, "b"));
    post(&store, &lines);
    for batch in [&twin[..], &twin[..], &twin[4..]] {
        let (status, reply) = post(&store, batch);
        assert_eq!(
            (status, &reply["error"], &reply["hash"]),
            (409, &json!("fork"), &head(&lines, 4)["hash"])
        );
    }
    assert_eq!(post(&store, &twin).1["common"]["seq"], 2);
    assert_eq!(store.lines(), lines.concat());
    assert_eq!(store.own_events("AUDIT_FORK_DETECTED").len(), 2);
}

fn batch_is_stored_whole_or_not_at_all(engine: Engine) {
    let (store, lines) = (Store::on(engine, ""), chain(5, "a"));
    let other_stream = lines[2].replace(STREAM, "7b1c1f1e-0000-4000-8000-000000000002");
    for (third, status) in [
        ("not json\n", 400),
        (&lines[3], 400),
        (&other_stream, 400),
        (&chain(4, "b")[2..].concat().replace("\"b\"", "\"c\""), 409),
    ] {
        assert_eq!(post(&store, &[&lines[..2], &[third.into()]].concat()).0, status, "{third}");
    }
    assert_eq!(post(&store, &[]).0, 400);
    assert_eq!(store.lines(), "");
}

fn odd_but_well_chained_event_is_kept_and_flagged(engine: Engine) {
    let store = Store::on(engine, "");
    let line = format!(
        "{{\"stream\":\"{STREAM}\",\"seq\":1,\"prev\":\"{}\",\"time\":7}}\n",
        "0".repeat(64)
    );
    assert_eq!(post(&store, std::slice::from_ref(&line)).0, 200);
    assert_eq!(store.lines(), line);
    assert!(store.run(&["verify"]).ok().stdout.contains("flagged, though well chained: 1 event"));
}

#[test]
fn oversized_batch_gets_413_packed_or_not() {
    let (store, blank) = (Store::started(), vec![b'\n'; (16 << 20) + 1]);
    assert_eq!(store.post(&store.token, "", &blank).0, 413);
    assert_eq!(store.post(&store.token, "Content-Encoding: gzip", gzip(&blank)).0, 413);
    assert_eq!(store.post(&store.token, "Content-Encoding: gzip", "not gzip").0, 400);
}

fn stream_belongs_to_the_agent_that_first_wrote_it(engine: Engine) {
    let (store, lines) = (Store::on(engine, ""), chain(2, "a"));
    post(&store, &lines[..1]);
    let status = |token: &str| store.post(token, "", &lines[1]).0;
    assert_eq!(["", "labtap_unknown"].map(status), [401, 401]);
    for (role, name) in [("agent", "bench-2"), ("auditor", "bench-1"), ("admin", "bench-1")] {
        assert_eq!(status(&store.create_token(role, name)), 403, "{role} {name}");
    }
    let next = store.create_token("agent", "bench-1");
    store.run(&["token", "revoke", "--id", "1"]).ok();
    assert_eq!([status(&store.token), status(&next)], [401, 200]);
}

#[test]
fn tokens_are_stored_hashed_in_private_files() {
    use std::os::unix::fs::PermissionsExt;
    let mut store = Store::started();
    store.stop();
    for file in files(&store.path("data")) {
        assert!(!holds(&std::fs::read(&file).unwrap(), &store.token));
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o077, 0, "{}", file.display());
    }
    let listed = store.run(&["token", "list"]).ok().stdout;
    assert!(listed.contains("bench-1") && !listed.contains(&store.token));
}

#[test]
fn newer_format_and_missing_store_are_refused_clearly() {
    let mut store = Store::started();
    store.stop();
    rusqlite::Connection::open(store.path("data/store.db"))
        .unwrap()
        .pragma_update(None, "user_version", 999)
        .unwrap();
    store.run(&["export"]).fails(1, "has format 999");
    run(labtap(&["store", "verify", "--data-dir"]).arg(store.path("typo")))
        .fails(1, "there is no store");
    assert!(!store.path("typo").exists());
}

fn forwarded_payloads_arrive_before_their_events_and_are_held_to_their_hashes(engine: Engine) {
    let mut store = Store::on(engine, "");
    store.stop();
    let lab = Lab::started(&format!(
        "payloads = \"forward\"\n{}{}",
        listening("hl7"),
        store.destination()
    ));
    ["1", "2", "1"].into_iter().for_each(|id| lab.connect("hl7").send_hl7(id));
    store.start();
    lab.wait_until_delivered();
    let reader = store
        .run(&["token", "create", "--role", "auditor", "--name", "r", "--allow", "payloads"])
        .ok()
        .stdout;
    let read = |hash: &str| {
        store.call_with(reader.trim(), &format!("GET payloads/{hash}?reason=a+query"), &Value::Null)
    };
    let hashes: Vec<_> = messages(&store.events())
        .iter()
        .map(|event| event["payload"]["sha256"].as_str().unwrap().to_owned())
        .collect();
    assert_eq!(
        hashes.iter().map(|hash| read(hash).ok().text()).collect::<Vec<_>>(),
        ["1", "2", "1"].map(hl7_result)
    );
    assert_eq!(store.own_events("AUDIT_PAYLOAD_ACCESSED")[0]["reason"], "a query");

    let parcel = [&hex::decode(sha256("x")).unwrap()[..], &1u64.to_be_bytes(), b"y"].concat();
    let head = format!(
        "POST /v1/payloads HTTP/1.1\r\nHost: store\r\nAuthorization: Bearer {}",
        store.token
    );
    assert_eq!(http::Message::new(&head, parcel).send(store.address()).status(), 400);
    assert_eq!(read(&sha256("x")).status(), 404);

    assert!(store.run(&["verify"]).ok().stdout.contains("2 payloads"));
    store.sql(&format!("UPDATE payloads SET bytes = {}", store.blob("00")), false).unwrap();
    assert_eq!(read(&hashes[0]).json()["error"], "tampered");
    store.run(&["verify"]).fails(1, "was altered");
}
