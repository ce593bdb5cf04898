//! Archives, holds and purges.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::http::Message;
use crate::support::{Engine, Ran, Store, column, files, labtap, parse_lines, run, sha256};

on_both_engines!(
    event_is_kept_for_the_longer_of_its_two_periods_and_of_the_minimum,
    purge_takes_only_what_is_archived_and_unheld_and_chains_still_verify,
);

const BY_TIME: &str = "[retention]\ntrust_event_time = true\n";

fn aged(id: &str, years: f64, table: &str, log_type: &str) -> Value {
    let time =
        jiff::Timestamp::now() - std::time::Duration::from_secs_f64(years * 365.25 * 86_400.0);
    json!({ "id": id, "time": format!("{time:.3}"), "table": table, "log_type": log_type, "context": { "sample_ids": [id] } })
}

fn purge(store: &Store) -> Ran {
    store.run(&["purge", "--approved-by", "the lab's director", "--change-ticket", "CHG-7"])
}

fn remaining(store: &Store) -> Vec<String> {
    store.events().iter().filter_map(|event| event["id"].as_str().map(Into::into)).collect()
}

fn event_is_kept_for_the_longer_of_its_two_periods_and_of_the_minimum(engine: Engine) {
    let mut store = Store::on(engine, "");
    let periods = [
        ("logsystem", "service", 2.0),
        ("logsystem", "error", 5.0),
        ("logmaster", "service", 5.0),
        ("logorder", "service", 7.0),
        ("logsystem", "data", 7.0),
    ];
    let around = |(table, log_type, years): (&str, &str, f64)| {
        [aged("young", years - 0.01, table, log_type), aged("old", years + 0.01, table, log_type)]
    };
    store.deliver(periods.into_iter().flat_map(around).chain([
        aged("security", 40.0, "logsystem", "security"),
        aged("odd", 40.0, "other", "data"),
    ]));
    let archived = |store: &Store| store.run(&["archive"]).ok().stdout;
    assert!(
        archived(&store).contains("archived 0"),
        "a clock that fell back must not expire what has just come"
    );

    store.stop();
    store.configure(&format!("{BY_TIME}minimum = \"7y\""));
    store.start();
    crate::support::wait_until("the minimum's event", || {
        !store.own_events("INTEGRATION_CONFIG_UPDATED").is_empty()
    });
    // The running store's minimum period applies even to a command that reads different settings.
    store.configure(BY_TIME);
    assert!(archived(&store).contains("archived 2 events"));
    store.stop();
    store.start();
    crate::support::wait_until("the minimum to end", || {
        store.own_events("INTEGRATION_CONFIG_UPDATED").len() == 2
    });
    assert!(archived(&store).contains("archived 3 events"));
    purge(&store).ok();
    assert_eq!(remaining(&store), ["young", "young", "young", "young", "young", "security", "odd"]);
}

fn purge_takes_only_what_is_archived_and_unheld_and_chains_still_verify(engine: Engine) {
    let store = Store::on(engine, BY_TIME);
    let with_payload = |id, text: &str| {
        let parcel = [
            &hex::decode(sha256(text)).unwrap()[..],
            &(text.len() as u64).to_be_bytes(),
            text.as_bytes(),
        ]
        .concat();
        Message::new(
            &format!(
                "POST /v1/payloads HTTP/1.1\r\nHost: s\r\nAuthorization: Bearer {}",
                store.token
            ),
            parcel,
        )
        .send(store.address())
        .ok();
        let mut event = aged(id, 8.0, "logorder", "data");
        event["payload"] = json!({ "sha256": sha256(text), "bytes": text.len() });
        event
    };
    let events = [
        with_payload("held-early", "shared"),
        with_payload("gone", "shared"),
        with_payload("held-late", "late"),
        with_payload("last", "own"),
    ];
    let mut chain = store.deliver(events);
    assert!(purge(&store).ok().stdout.contains("purged 0"));
    assert!(
        store
            .run(&["hold", "add", "--filter", "sampleId=held-early", "--reason", "a claim"])
            .ok()
            .stdout
            .contains("covers 1 event")
    );
    assert!(store.run(&["archive"]).ok().stdout.contains("archived 3 events"));
    store
        .call_with(
            store.admin(),
            "POST holds",
            &json!({ "sampleId": "held-late", "reason": "another" }),
        )
        .ok();

    let archive = |ending: &str| {
        files(&store.path("data/archives"))
            .into_iter()
            .find(|file| file.to_str().unwrap().split_once("archives/").unwrap().1[36..] == *ending)
            .unwrap()
    };
    assert_eq!(
        run(Command::new("gzip").arg("-dc").arg(archive(".jsonl.gz"))).ok().stdout,
        chain.lines[1..].join("\n") + "\n"
    );
    assert_eq!(
        parse_lines(
            &run(Command::new("gzip").arg("-dc").arg(archive(".payloads.jsonl.gz"))).ok().stdout
        )
        .len(),
        3
    );
    let key = store.run(&["key", "public"]).ok().stdout;
    let check = || run(labtap(&["verify", "--public-key", key.trim()]).arg(archive(".manifest")));
    assert!(check().ok().stdout.contains("an archive of 3 events"));
    let whole = std::fs::read(archive(".jsonl.gz")).unwrap();
    std::fs::write(archive(".jsonl.gz"), &whole[..whole.len() - 1]).unwrap();
    check().fails(1, "was altered");
    purge(&store).fails(1, "was altered");
    std::fs::write(archive(".jsonl.gz"), whole).unwrap();

    store.run(&["purge", "--approved-by", " ", "--change-ticket", "x"]).fails(1, "approved_by");
    assert!(purge(&store).ok().stdout.contains("purged 2 events"));
    assert_eq!(remaining(&store), ["held-early", "held-late"]);
    assert!(store.list("logs?sampleId=gone").is_empty());
    assert_eq!(
        ["shared", "late", "own"].map(|text| store.run(&["payload", &sha256(text)]).code),
        [Some(0), Some(0), Some(1)]
    );
    let purges = store.own_events("AUDIT_PURGE_EXECUTED");
    assert_eq!(
        (column(&purges, "/context/approved_by"), column(&purges, "/context/change_ticket")),
        (vec!["the lab's director"], vec!["CHG-7"])
    );
    assert_eq!(
        purges[0]["context"]["archive_id"],
        store.own_events("AUDIT_ARCHIVE_EXECUTED")[0]["context"]["archive_id"]
    );

    store.extend(&mut chain, [json!({ "id": "new" })]);
    store.run(&["hold", "release", "--id", "2", "--reason", "settled"]).ok();
    assert!(purge(&store).ok().stdout.contains("purged 1 event"));
    assert_eq!(
        ["LEGAL_HOLD_APPLIED", "LEGAL_HOLD_RELEASED"].map(|code| store.own_events(code).len()),
        [2, 1]
    );
    store.run(&["checkpoint"]).ok();
    assert!(store.run(&["verify"]).ok().stdout.contains("by place and hash alone: 3 events"));
    assert_eq!(store.get("/health")["checks"]["archivesWithoutRecord"]["value"], 0);

    // The next line, whose `prev` protected the first event, is purged. The purge's digest now
    // protects that event.
    let (export, edited) =
        (store.run(&["export"]).ok().stdout, chain.lines[0].replace("WS-1", "WS-2"));
    Ran::fed(&mut labtap(&["verify", "-"]), &export).ok();
    let forged = export
        .replace(&chain.lines[0], &edited)
        .replace(&sha256(&chain.lines[0]), &sha256(&edited));
    Ran::fed(&mut labtap(&["verify", "-"]), forged).fails(1, "do not match a recorded purge");
    let (line, hash) = (store.blob(&hex::encode(&edited)), store.blob(&sha256(&edited)));
    store
        .sql(
            &format!("UPDATE events SET line = {line}, hash = {hash} WHERE id = 'held-early'"),
            false,
        )
        .unwrap();
    store.run(&["verify"]).fails(1, "do not match a recorded purge");
}

#[test]
fn wrong_settings_name_their_line_and_exit_78() {
    let store = Store::new(None);
    for (settings, saying) in [
        ("[retention]\nminimun = \"7y\"", "did you mean `minimum`"),
        ("[anomalies]\nworking_hours = \"9 to 5\"", "line 2"),
        ("[webhook]\nurl = \"http://alerts.example\"", "unencrypted"),
        ("[[mirror]]\nid = \"m\"\nlayout = \"other\"\nurl_file = \"u\"", "lims-pro"),
    ] {
        store.configure(settings);
        store.run(&["serve", "--listen", "127.0.0.1:0"]).fails(78, saying);
    }
    store.configure(include_str!("../../config/store/store.toml"));
    store.run(&["verify"]).ok();
}
