//! The release's store, on each engine, under today's binary.

use serde_json::{Value, json};

use super::restored::{self, lines_of, payload_hashes, secret, text};
use crate::support::{
    Engine, Ran, Store, column, copy_folder, labtap, parse_lines, sha256, with_code,
};

on_both_engines!(
    every_line_and_payload_is_there_and_can_be_searched,
    tokens_passwords_and_invitation_keep_their_rights,
    holds_block_a_purge_until_they_are_released,
    checkpoints_and_purge_verify,
    review_and_closed_record_are_kept,
);

fn started(engine: Engine) -> Store {
    let mut store = restored::store(engine);
    store.start();
    store
}

fn old_events(store: &Store) -> Vec<Value> {
    parse_lines(&text(&store.path("expected/events.jsonl")))
}

/// The samples of the results in the store, in order of name.
fn samples(store: &Store) -> Vec<String> {
    let results = with_code(&store.events(), "INSTRUMENT_RESULT_RECEIVED");
    let mut samples: Vec<String> =
        column(&results, "/context/sample_ids/0").into_iter().map(Into::into).collect();
    samples.sort();
    samples
}

fn every_line_and_payload_is_there_and_can_be_searched(engine: Engine) {
    let store = started(engine);
    let (old, old_lines) = (old_events(&store), text(&store.path("expected/events.jsonl")));
    let lines = store.run(&["export"]).ok().stdout;
    let mut streams: Vec<_> = old.iter().map(|event| &event["stream"]).collect();
    streams.dedup();
    assert_eq!(streams.len(), 3);
    for stream in streams {
        assert!(lines_of(stream, &lines).starts_with(&lines_of(stream, &old_lines)), "{stream}");
    }

    let hashes = payload_hashes(&old);
    assert_eq!(hashes.len(), 4);
    for hash in hashes {
        let request = format!("GET payloads/{hash}");
        let reply = store.call_with(&secret(&store, "auditor"), &request, &Value::Null);
        assert_eq!((reply.status(), sha256(reply.body)), (200, hash.into()));
    }

    for event in old.iter().filter(|event| event["event"].is_string()) {
        let found = store.get(&format!("logs/{}", event["id"].as_str().unwrap()));
        assert_eq!((&found["stream"], &found["seq"]), (&event["stream"], &event["seq"]));
    }
    // A search by patient needs the site's pseudonym key.
    for search in ["sampleId=S-DELIVERED", "patientId=MRN440021"] {
        let found = store.list(&format!("logs?{search}&event=INSTRUMENT_RESULT_RECEIVED"));
        assert_eq!(column(&found, "/context/sample_ids/0"), ["S-DELIVERED"], "{search}");
    }
}

fn tokens_passwords_and_invitation_keep_their_rights(engine: Engine) {
    let store = started(engine);
    let status =
        |name, request| store.call_with(&secret(&store, name), request, &Value::Null).status();
    assert_eq!(["auditor", "admin"].map(|name| status(name, "GET logs")), [200, 200]);
    assert_eq!(["agent", "revoked"].map(|name| status(name, "GET logs")), [403, 401]);
    assert_eq!(["admin", "auditor"].map(|name| status(name, "POST export")), [200, 403]);

    // A stream still belongs to the agent that wrote it.
    let start = with_code(&old_events(&store), "AGENT_STARTED").remove(0);
    let stream = lines_of(&start["stream"], &store.lines());
    let delivery = |name| store.post(&secret(&store, name), "", &stream).0;
    assert_eq!(["agent", "importer"].map(delivery), [200, 403]);

    let sign_in = |name| {
        let person = json!({ "name": name, "password": secret(&store, name) });
        store.call("", "POST /api/session", &person)
    };
    let ada = sign_in("ada").ok().json()["user"].take();
    assert_eq!(
        [&ada["role"], &ada["export"], &ada["payloads"]],
        [&json!("auditor"), &json!(true), &json!(false)]
    );
    assert_eq!(sign_in("disabled").status(), 401);

    let application =
        json!({ "secret": secret(&store, "invitation"), "site": "SITE-OLD", "workstation": "W" });
    store.call("", "POST /v1/enroll", &application).ok();
}

fn holds_block_a_purge_until_they_are_released(engine: Engine) {
    let store = started(engine);
    let holds = store.get("holds")["holds"].as_array().unwrap().clone();
    let in_force: Vec<_> =
        holds.iter().filter(|hold| hold["released"].is_null()).cloned().collect();
    assert_eq!((holds.len(), column(&in_force, "/reason")), (3, vec!["a claim", "an appeal"]));

    // Some years after the fixture was made, its other events expire too. So they are not counted.
    let held_after_purge = || {
        store.run(&["purge", "--approved-by", "the director", "--change-ticket", "CHG-2"]).ok();
        let mut samples = samples(&store);
        samples.retain(|sample| sample.starts_with("HELD"));
        samples
    };
    let release = |id| store.run(&["hold", "release", "--id", id, "--reason", "settled"]).ok();
    assert_eq!(held_after_purge(), ["HELD-AFTER-ARCHIVE", "HELD-BEFORE-ARCHIVE"]);
    // Only the release's own archive has this event.
    release("3");
    assert_eq!(held_after_purge(), ["HELD-BEFORE-ARCHIVE"]);
    store.run(&["archive"]).ok();
    assert_eq!(held_after_purge(), ["HELD-BEFORE-ARCHIVE"]);
    release("1");
    store.run(&["archive"]).ok();
    assert_eq!(held_after_purge(), [""; 0]);
    store.run(&["verify"]).ok();
}

fn checkpoints_and_purge_verify(engine: Engine) {
    let store = restored::store(engine);
    store.run(&["verify"]).ok();
    assert_eq!(store.run(&["key", "public"]).ok().stdout, text(&store.path("expected/store.pub")));
    let signed = |status: Value| {
        let agents = status["agents"].as_array().unwrap().iter();
        agents.map(|agent| agent["signedSeq"].as_u64().unwrap()).collect::<Vec<_>>()
    };
    assert_eq!(signed(store.status()), signed(restored::json(&store.path("expected/status.json"))));

    assert_eq!(samples(&store), ["HELD-AFTER-ARCHIVE", "HELD-BEFORE-ARCHIVE", "S-DELIVERED"]);
    assert_eq!(store.run(&["payload", &sha256("the message of PURGED")]).code, Some(1));
    Ran::fed(&mut labtap(&["verify", "-"]), store.run(&["export"]).ok().stdout).ok();
    store.run(&["checkpoint"]).ok();
    store.run(&["verify"]).ok();
}

fn review_and_closed_record_are_kept(engine: Engine) {
    let store = started(engine);
    let reviewed = store.list("anomalies?kind=closed_record_access&status=reviewed");
    assert_eq!(column(&reviewed, "/reason"), ["it was allowed"]);

    // Only a closed record can be reopened.
    let reopen =
        |sample| store.run(&["close", "--reopen", "--sample", sample, "--reason", "why"]).code;
    assert_eq!(["S-DELIVERED", "NEVER-CLOSED"].map(reopen), [Some(0), Some(1)]);
}

#[test]
fn old_checkpoint_files_expose_a_database_that_lost_their_events() {
    let (old, emptied) = (restored::store(Engine::Sqlite), Store::new(None));
    copy_folder(&old.path("data/keys"), &emptied.path("data/keys"));
    emptied.run(&["verify"]).ok();
    copy_folder(&old.path("data/checkpoints"), &emptied.path("data/checkpoints"));
    // A failure that names a lost stream shows that the files were understood.
    let streams = old_events(&old);
    let failure = emptied.run(&["verify"]).fails(1, "checkpoint").stderr;
    assert!(column(&streams, "/stream").iter().any(|stream| failure.contains(stream)), "{failure}");
}
