//! Tampering by someone with access to the database, and what `store verify` then reports.

use std::process::Command;

use serde_json::json;

use crate::support::{Chain, Engine, Store, copy_folder, files, run, sha256, wait_until};

on_both_engines!(
    triggers_refuse_changes_to_what_is_stored,
    verify_finds_and_names_each_change_that_was_made_without_them,
    running_store_signs_by_itself_and_raises_the_alarm_instead_of_signing_a_cut_chain,
);

fn five_events(store: &Store) -> Chain {
    store.deliver((1..=5).map(|n| json!({ "context": { "sample_ids": [format!("S{n}")] } })))
}

fn triggers_refuse_changes_to_what_is_stored(engine: Engine) {
    let store = Store::on(engine, "");
    five_events(&store);
    let own = match engine {
        Engine::Sqlite => {
            "REPLACE INTO events (stream, seq, hash, received) SELECT stream, seq, hash, 0 FROM events"
        }
        Engine::Postgres => "TRUNCATE events",
    };
    for change in [
        "UPDATE events SET user_id = 'x'",
        "UPDATE events SET line = NULL, purged_by = 'x'",
        "DELETE FROM events",
        "UPDATE marks SET value = 'x' WHERE seq = 1",
        "DELETE FROM marks",
        "DELETE FROM streams",
        own,
    ] {
        assert!(store.sql(change, true).unwrap_err().contains("cannot be"), "{change}");
    }
    store.run(&["verify"]).ok();
}

fn verify_finds_and_names_each_change_that_was_made_without_them(engine: Engine) {
    let mut store = Store::on(engine, "");
    let chain = five_events(&store);
    store.stop();
    let report = store.run(&["verify"]).ok().stdout;
    assert!(
        report.contains(&format!("stream {}: seq 1 to 5", chain.stream))
            && report.contains("signed checkpoint"),
        "{report}"
    );

    let (ours, blob) = ("stream = 2", |text: &str| store.blob(&hex::encode(text)));
    let set_head = |seq, line: &str| {
        format!(
            "UPDATE streams SET seq = {seq}, hash = {} WHERE number = 2",
            store.blob(&sha256(line))
        )
    };
    let edited = |seq: usize| chain.lines[seq - 1].replace("WS-1", "WS-2");
    let edit = |seq| {
        format!("UPDATE events SET line = {} WHERE {ours} AND seq = {seq}", blob(&edited(seq)))
    };
    let rehash = |seq| {
        format!(
            "{}; UPDATE events SET hash = {} WHERE {ours} AND seq = {seq}",
            edit(seq),
            store.blob(&sha256(edited(seq)))
        )
    };
    let cut =
        format!("DELETE FROM events WHERE {ours} AND seq > 3; DELETE FROM marks WHERE seq > 3");
    let renumber =
        |from, to| format!("UPDATE events SET seq = {to} WHERE {ours} AND seq = {from};");
    let cleared = "flag time severity id event activity log_table log_type mechanism user_id entity_type entity_id site_id machine_id device_id line";
    let cleared: String = cleared.split(' ').map(|column| format!("{column} = NULL, ")).collect();
    let changes = [
        (edit(3), "seq 3 was altered"),
        (edit(5), "seq 5 was altered"),
        (rehash(3), "seq 3 was altered"),
        (format!("DELETE FROM events WHERE {ours} AND seq = 2"), "seq 2 is missing"),
        (renumber(2, 9) + &renumber(3, 2) + &renumber(9, 3), "seq 2 is missing"),
        (cut.clone(), "from seq 4 on are missing"),
        ("DELETE FROM streams WHERE number = 2".into(), "belong to no stream"),
        (
            format!("UPDATE events SET user_id = 'x' WHERE {ours} AND seq = 4"),
            "`user_id` of event seq 4",
        ),
        (
            format!("UPDATE events SET time = time - 1 WHERE {ours} AND seq = 1"),
            "`time` of event seq 1",
        ),
        ("DELETE FROM marks WHERE value = 'S2'".into(), "event seq 2 is found disagree"),
        (
            "UPDATE marks SET value = 'S1' WHERE value = 'S4'".into(),
            "event seq 4 is found disagree",
        ),
        (
            format!(
                "UPDATE events SET {cleared} purged_by = '{}' WHERE {ours} AND seq = 2; DELETE FROM marks WHERE seq = 2",
                chain.stream
            ),
            "purged from seq 2 on do not match",
        ),
        // After each of these three changes, the database is still consistent with itself.
        (
            format!("{cut}; {}; DELETE FROM checkpoints", set_head(3, &chain.lines[2])),
            "from seq 4 on are missing; it had reached seq 5",
        ),
        (
            format!("{}; {}; DELETE FROM checkpoints", rehash(5), set_head(5, &edited(5))),
            "up to seq 5 was rewritten",
        ),
        (
            format!(
                "DELETE FROM events WHERE {ours}; DELETE FROM marks; DELETE FROM streams WHERE number = 2"
            ),
            "from seq 1 on are missing",
        ),
    ];
    let tables = ["events", "marks", "streams", "checkpoints"];
    store
        .sql(
            &tables
                .map(|table| format!("CREATE TABLE kept_{table} AS SELECT * FROM {table};"))
                .concat(),
            false,
        )
        .unwrap();
    for (change, finding) in changes {
        store.sql(&change, false).unwrap();
        store.run(&["verify"]).fails(1, finding);
        store
            .sql(
                &tables
                    .map(|table| {
                        format!(
                            "DELETE FROM {table}; INSERT INTO {table} SELECT * FROM kept_{table};"
                        )
                    })
                    .concat(),
                false,
            )
            .unwrap();
        store.run(&["verify"]).ok();
    }
}

fn running_store_signs_by_itself_and_raises_the_alarm_instead_of_signing_a_cut_chain(
    engine: Engine,
) {
    let store =
        Store::on(engine, "[checkpoints]\nevery = \"200ms\"\n[anomalies]\ncheck_every = \"100ms\"");
    let chain = five_events(&store);
    wait_until("a checkpoint", || store.status()["agents"][0]["signedSeq"] == 5);
    let head = store.blob(&sha256(&chain.lines[3]));
    store.sql(&format!("BEGIN; DELETE FROM events WHERE stream = 2 AND seq = 5; UPDATE streams SET seq = 4, hash = {head} WHERE number = 2; COMMIT"), false).unwrap();
    assert!(
        store.wait_for_anomaly("tampering")["detail"]
            .as_str()
            .unwrap()
            .contains("from seq 5 on are missing")
    );
    assert_eq!(store.status()["agents"][0]["chain"], "broken");
    assert_eq!(store.get("/health")["status"], "degraded");
    assert!(
        !store.own_events("AUDIT_CHECKSUM_CREATED").is_empty()
            && !store.own_events("AUDIT_CHECKSUM_FAILED").is_empty()
    );
}

#[test]
fn altered_checkpoint_or_one_by_another_key_is_refused() {
    let (mut store, mut other) = (Store::started(), Store::started());
    store.stop();
    other.stop();
    let path = files(&store.path("data/checkpoints")).pop().unwrap();
    let text = std::fs::read_to_string(&path).unwrap();
    std::fs::write(&path, text.replacen("\"seq\":", "\"seq\":1", 1)).unwrap();
    store.run(&["verify"]).fails(1, "was altered");
    std::fs::write(&path, text).unwrap();

    let key = store.run(&["key", "public"]).ok().stdout;
    std::fs::copy(other.path("data/keys/signing.key"), store.path("data/keys/signing.key"))
        .unwrap();
    store.run(&["verify"]).fails(1, "signed by another key");
    store.run(&["verify", "--public-key", key.trim()]).ok();
}

#[test]
fn restored_store_fails_until_its_loss_is_put_on_record() {
    let mut store = Store::started();
    store.stop();
    copy_folder(&store.path("data"), &store.path("backup"));
    store.start();
    five_events(&store);
    store.stop();
    std::fs::copy(store.path("backup/store.db"), store.path("data/store.db")).unwrap();
    store.run(&["verify"]).fails(1, "are missing");
    store.run(&["checkpoint"]).fails(1, "by the checkpoint of");
    store.run(&["checkpoint", "--accept-loss", "restored after a disk failure"]).ok();
    assert!(
        store.run(&["verify"]).ok().stdout.contains("set aside: restored after a disk failure")
    );
}

#[test]
#[ignore = "needs openssl"]
fn checkpoint_is_plain_ed25519_that_openssl_checks() {
    let mut store = Store::started();
    store.stop();
    let text =
        std::fs::read_to_string(files(&store.path("data/checkpoints")).pop().unwrap()).unwrap();
    let (line, seal) = text.split_once('\n').unwrap();
    let signature = serde_json::from_str::<serde_json::Value>(seal).unwrap()["signature"].take();
    let key =
        format!("302a300506032b6570032100{}", store.run(&["key", "public"]).ok().stdout.trim());
    for (name, bytes) in [
        ("line", line.into()),
        ("signature", hex::decode(signature.as_str().unwrap()).unwrap()),
        ("key", hex::decode(key).unwrap()),
    ] {
        std::fs::write(store.path(name), bytes).unwrap();
    }
    let arguments =
        "pkeyutl -verify -pubin -keyform DER -inkey key -rawin -in line -sigfile signature"
            .split(' ');
    run(Command::new("openssl").args(arguments).current_dir(store.path(""))).ok();
}
