//! The store's side of the delivery protocol, with a client that is not labtap's agent.

use std::io::Write;

use serde_json::{Value, json};

use crate::support::{Store, files, holds, labtap, run, sha256};

const STREAM: &str = "7b1c1f1e-0000-4000-8000-000000000001";

/// A chain of `count` lines, in which those from `seq` 3 on hold `mark`.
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

#[test]
fn receipt_is_the_head_and_known_lines_change_nothing() {
    let (store, lines) = (Store::started(), chain(5, "a"));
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

#[test]
fn gap_is_refused_with_the_head() {
    let (store, lines) = (Store::started(), chain(5, "a"));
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

#[test]
fn fork_stores_nothing_and_is_recorded_once() {
    let (store, lines, twin) = (Store::started(), chain(4, "a"), chain(6, "b"));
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

#[test]
fn batch_is_stored_whole_or_not_at_all() {
    let (store, lines) = (Store::started(), chain(5, "a"));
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

#[test]
fn odd_but_well_chained_event_is_kept_and_flagged() {
    let store = Store::started();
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

#[test]
fn stream_belongs_to_the_agent_that_first_wrote_it() {
    let (store, lines) = (Store::started(), chain(2, "a"));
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
    let store = Store::started();
    for file in files(&store.path("data")) {
        assert!(!holds(&std::fs::read(&file).unwrap(), &store.token));
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o077, 0, "{}", file.display());
    }
    let listed = store.run(&["token", "list"]).ok().stdout;
    assert!(listed.contains("bench-1") && !listed.contains(&store.token));
}

#[test]
fn triggers_refuse_changes_and_verify_finds_those_made_without_them() {
    for (change, finding) in [
        (
            "UPDATE events SET line = replace(line, 'id-3', 'id-x') WHERE seq = 3",
            "seq 3 was altered",
        ),
        (
            "UPDATE events SET line = replace(line, 'id-5', 'id-x') WHERE seq = 5",
            "seq 5 was altered",
        ),
        (
            "REPLACE INTO events (stream, seq, hash, received, line) SELECT stream, seq, hash, 0, 'x' FROM events WHERE seq = 2",
            "seq 2 was altered",
        ),
        ("DELETE FROM events WHERE seq = 2", "seq 2 is missing"),
        ("DELETE FROM events WHERE seq > 3", "from seq 4 on are missing"),
        ("DELETE FROM streams", "belong to no stream"),
    ] {
        let store = Store::started();
        post(&store, &chain(5, "a"));
        let database = rusqlite::Connection::open(store.path("data/store.db")).unwrap();
        assert!(
            database.execute(change, []).unwrap_err().to_string().contains("cannot be"),
            "{change}"
        );
        store.run(&["verify"]).ok();
        database
            .set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, false)
            .unwrap();
        database.execute(change, []).unwrap();
        store.run(&["verify"]).fails(1, finding);
    }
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
