//! OTLP logs, from an agent and from the store.

use std::process::Command;
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::support::http::{Message, serve};
use crate::support::wire::{Analyzer, free_port};
use crate::support::{Daemon, Engine, Lab, Store, column, listening, sha256, wait_for, wait_until};

on_both_engines!(store_feeds_every_stream_and_holds_a_refused_event_until_it_is_skipped);

fn destination(url: &str) -> String {
    format!("[[destination]]\nid = \"logs\"\nkind = \"otlp\"\nurl = \"{url}\"\n")
}

/// A collector that records the lines that it accepts. `refuse` may return another reply instead.
fn collector(
    refuse: impl Fn(&Message, usize) -> Option<Message> + Send + Sync + 'static,
) -> (String, impl Fn() -> String) {
    let taken = Arc::new(Mutex::new(String::new()));
    let kept = taken.clone();
    let url = serve(move |request, _| {
        assert!(request.head.starts_with("POST /v1/logs "));
        let body = request.json();
        let groups = body["resourceLogs"].as_array().unwrap().iter();
        let records: Vec<_> = groups
            .flat_map(|group| group["scopeLogs"][0]["logRecords"].as_array().unwrap().clone())
            .collect();
        refuse(&request, records.len()).or_else(|| {
            kept.lock().unwrap().extend(
                column(&records, "/body/stringValue").iter().map(|line| format!("{line}\n")),
            );
            Some(Message::reply("200 OK", r#"{"partialSuccess":null}"#))
        })
    });
    (url, move || taken.lock().unwrap().clone())
}

#[test]
#[ignore = "needs the rotel collector"]
fn real_collector_takes_each_event_with_its_resource_and_its_place_in_the_chain() {
    let ([http, grpc], folder) =
        ([(); 2].map(|()| format!("127.0.0.1:{}", free_port())), tempfile::tempdir().unwrap());
    let lab = Lab::started(&(listening("hl7") + &destination(&format!("http://{http}"))));
    let store = Store::on(Engine::Sqlite, &destination(&format!("http://{http}")));
    let chain = store.deliver(crate::support::Chain::awkward());
    (0..20).for_each(|n| lab.connect("hl7").send_hl7(&n.to_string()));
    lab.wait_for_problem("cannot reach");
    let mut rotel = Command::new("rotel-agent");
    rotel.args([
        "start",
        "--otlp-http-endpoint",
        &http,
        "--otlp-grpc-endpoint",
        &grpc,
        "--exporter",
        "blackhole",
    ]);
    let rotel = Daemon::spawn(
        rotel.args(["--debug-log", "logs", "--debug-log-verbosity", "detailed"]),
        &folder.path().join("out"),
    );
    lab.wait_until_delivered();
    store.wait_until_forwarded();
    let hashes: Vec<_> =
        lab.lines().lines().chain(chain.lines.iter().map(|line| &**line)).map(sha256).collect();
    wait_until("the collector's log", || {
        hashes.iter().all(|hash| rotel.output().contains(&format!("labtap.hash: Str({hash})")))
    });
    let log = rotel.output();
    for text in [
        "service.name: Str(labtap)",
        "service.namespace: Str(SITE-T)",
        "host.name: Str(",
        "labtap.seq: Int(2)",
        "event.name: Str(AGENT_STARTED)",
    ] {
        assert!(log.contains(text), "{text}");
    }
    assert!(!log.contains("Okafor") && !log.contains("MRN778812"));
}

#[test]
fn collector_that_is_busy_or_wants_less_gets_everything_in_order_and_holds_up_no_other() {
    let is_busy = Arc::new(Mutex::new(true));
    let busy = is_busy.clone();
    let (url, taken) = collector(move |request, records| {
        assert_eq!(
            (request.header("x-api-key"), request.header("authorization")),
            (Some("k"), Some("Bearer t"))
        );
        let too_many = (records > 7).then(|| Message::reply("413 Less", ""));
        busy.lock().unwrap().then(|| Message::reply("429 Later\r\nRetry-After: 1", "")).or(too_many)
    });
    let store = Store::started();
    let mut lab = Lab::new(
        &(listening("hl7")
            + &store.destination()
            + &destination(&url)
            + "headers_file = \"headers\"\ntoken_file = \"token\"\n"),
    );
    std::fs::write(lab.path("headers"), "X-Api-Key: k\r\n")
        .and(std::fs::write(lab.path("token"), "t\n"))
        .unwrap();
    lab.start();
    let mut link = lab.connect("hl7");
    (0..40).for_each(|n| link.send_hl7(&n.to_string()));
    lab.wait_for_problem("429");
    wait_until("the store", || store.lines() == lab.lines());
    *is_busy.lock().unwrap() = false;
    lab.wait_until_delivered();
    assert_eq!(taken(), lab.lines());
    lab.run(&["doctor"]).ok();
}

#[test]
fn refused_event_is_held_and_shown_until_an_operator_skips_it_with_a_reason() {
    for refusal in [
        Message::reply("400 No", ""),
        Message::reply("200 OK", r#"{"partialSuccess":{"rejectedLogRecords":"1"}}"#),
    ] {
        let (url, taken) = collector(move |request, _| {
            request.text().contains("S-poison").then(|| refusal.clone())
        });
        let mut lab = Lab::started(&listening("hl7"));
        ["before", "poison", "after"].into_iter().for_each(|id| lab.connect("hl7").send_hl7(id));
        let skip = |lab: &Lab| {
            lab.run(&["skip", "--destination", "logs", "--reason", "the collector cannot take it"])
        };
        skip(&lab).fails(1, "holds an event");
        lab.configure(&(listening("hl7") + &destination(&url)));
        lab.run(&["reload"]).ok();
        let held = lab.wait_for_problem("is held")["destinations"][0]["held"].take();
        assert!(taken().contains("S-before") && !taken().contains("S-after"));
        assert_eq!(
            lab.wait_for("AUDIT_DELIVERY_HELD", 1)[0]["context"]["event_hash"],
            held["hash"]
        );

        skip(&lab).ok();
        lab.wait_until_delivered();
        lab.stop();
        let skipped = &lab.wait_for("AUDIT_DELIVERY_SKIPPED", 1)[0];
        assert_eq!(
            [&skipped["reason"], &skipped["context"]["event_seq"]],
            [&json!("the collector cannot take it"), &held["seq"]]
        );
        assert_eq!(
            taken(),
            lab.lines()
                .split_inclusive('\n')
                .filter(|line| !line.contains("S-poison"))
                .collect::<String>()
        );
        assert!(lab.lines().contains("S-poison"));
    }
}

fn store_feeds_every_stream_and_holds_a_refused_event_until_it_is_skipped(engine: Engine) {
    let (url, taken) = collector(|request, _| {
        request.text().contains("poison").then(|| Message::reply("400 No", ""))
    });
    let mut store =
        Store::on(engine, &format!("[anomalies]\ncheck_every = \"50ms\"\n{}", destination(&url)));
    let first = store.deliver(
        (0..600).map(|n| if n == 300 { json!({ "reason": "poison" }) } else { json!({}) }),
    );
    let second = store.deliver((0..5).map(|_| json!({})));
    let held: Value = wait_for("the hold", || {
        Some(store.status()["destinations"][0]["held"].take()).filter(Value::is_object)
    });
    assert_eq!((&held["stream"], &held["seq"]), (&json!(first.stream), &json!(301)));
    store.run(&["status"]).fails(1, "labtap store skip");
    store.wait_for_anomaly("delivery_held");

    store.run(&["skip", "--destination", "logs", "--reason", "it cannot be mended"]).ok();
    store.run(&["skip", "--destination", "logs", "--reason", "twice"]).fails(1, "holds an event");
    store.wait_until_forwarded();
    store.stop();
    store.start();
    store.wait_until_forwarded();
    for chain in [first, second] {
        let (taken, start) = (taken(), format!("{{\"stream\":\"{}\"", chain.stream));
        let expected = chain.lines.iter().filter(|line| !line.contains("poison"));
        assert!(taken.lines().filter(|line| line.starts_with(&start)).eq(expected));
    }
    assert_eq!(
        column(&store.own_events("AUDIT_DELIVERY_SKIPPED"), "/reason"),
        ["it cannot be mended"]
    );
}
