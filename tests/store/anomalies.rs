//! The fleet, anomalies, the webhook and the service levels.

use std::sync::{Arc, Mutex};

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::support::http::{Message, serve};
use crate::support::wire::Analyzer;
use crate::support::{Chain, Engine, Lab, Store, column, listening, wait_for, wait_until};

on_both_engines!(
    events_raise_each_anomaly_once_and_ordinary_ones_raise_none,
    heartbeats_show_skew_an_old_backlog_a_drop_in_volume_and_silence,
    write_failure_reaches_the_webhook_and_degrades_health_until_it_is_signed_off,
);

const QUICK: &str = "[anomalies]\ncheck_every = \"50ms\"\n";
const ALWAYS_OPEN: &str = "working_hours = \"00:00-24:00\"\n";

fn ago(minutes: i64) -> String {
    format!("{:.3}", Timestamp::now() - SignedDuration::from_mins(minutes))
}

fn events_raise_each_anomaly_once_and_ordinary_ones_raise_none(engine: Engine) {
    let store = Store::on(
        engine,
        &format!(
            "{QUICK}time_zone = \"Asia/Tokyo\"\nworking_hours = \"08:00-18:00\"\naccess_burst = 400"
        ),
    );
    let noon = |second: u32| format!("2026-01-05T03:{:02}:{:02}.000Z", second / 60, second % 60);
    let error =
        |entity, second| json!({ "severity": "ERROR", "entity_id": entity, "time": noon(second) });
    let logon = |second| json!({ "event": "AUTH_LOGIN_FAILED", "severity": "WARNING", "time": noon(second) });
    let read = |user, time: &str, sample| json!({ "mechanism": "MANUAL", "activity": "READ", "user_id": user, "time": time, "context": { "sample_ids": [sample] } });
    let of_agents = || {
        let mut all = store.list("anomalies?perPage=100");
        all.retain(|anomaly| !anomaly["subject"].as_str().unwrap().contains("on the store"));
        all
    };

    let mut chain = store.deliver([read("early", &noon(0), "CLOSED")]);
    store.run(&["close", "--sample", "CLOSED", "--reason", "the case is closed"]).ok();
    let slow = (0..40).map(|n| error("slow", n * 20)).chain((0..4).map(logon));
    store.extend(
        &mut chain,
        slow.chain((0..399).map(|_| read("busy", &noon(1), "S")))
            .chain([json!({ "event": "AUDIT_WRITE_FAILED", "severity": "CRITICAL" })]),
    );
    store.wait_for_anomaly("write_failure");
    assert_eq!(column(&of_agents(), "/kind"), ["write_failure"]);

    let late = [
        logon(5),
        read("busy", &noon(2), "S"),
        read("owl", "2026-01-05T12:00:00.000Z", "S"),
        read("nosy", &noon(0), "CLOSED"),
    ];
    store.extend(&mut chain, (0..45).map(|n| error("fast", n)).chain(late));
    let mut twin = Chain { stream: chain.stream.clone(), lines: Vec::new() };
    assert_eq!(store.post(&store.token, "", twin.add(json!({}))).0, 409);
    for (kind, subject) in [
        ("error_burst", "fast"),
        ("logon_burst", "WS-1"),
        ("high_volume_access", "busy"),
        ("closed_record_access", "sample CLOSED, by nosy"),
        ("fork", &chain.stream),
    ] {
        assert!(
            store.wait_for_anomaly(kind)["subject"].as_str().unwrap().contains(subject),
            "{kind}"
        );
    }
    assert!(column(&of_agents(), "/subject").contains(&"owl on WS-1 at SITE-T"));
    assert_eq!(of_agents().len(), 6);
    assert_eq!(store.status()["agents"][0]["chain"], "forked");

    store.list("logs?sampleId=CLOSED");
    wait_until("our own access", || {
        column(&store.list("anomalies"), "/subject").contains(&"sample CLOSED, by chief")
    });
}

fn heartbeats_show_skew_an_old_backlog_a_drop_in_volume_and_silence(engine: Engine) {
    let mut store = Store::on(engine, &format!("{QUICK}{ALWAYS_OPEN}"));
    let at = |machine, minutes| json!({ "machine_id": machine, "time": ago(minutes) });
    // "evening" is also quiet now, but it was just as quiet at this hour yesterday.
    store.deliver(
        (0..60)
            .flat_map(|_| [at("dropped", 90), at("evening", 90)])
            .chain([at("evening", 26 * 60)]),
    );
    let beat = |store: &Store, body: Value| {
        store.call_with(&store.token, "POST /v1/heartbeat", &body).ok()
    };
    beat(&store, json!({ "machine_id": "dropped", "workstation_id": "dropped" }));
    beat(
        &store,
        json!({ "machine_id": "evening", "workstation_id": "evening", "from_a_newer_agent": true }),
    );
    beat(
        &store,
        json!({ "machine_id": "late", "workstation_id": "late", "time": ago(-10), "backlog": 7, "oldest_waiting_seconds": 301 }),
    );
    assert!(store.wait_for_anomaly("old_backlog")["subject"].as_str().unwrap().contains("late"));
    let late = store.status()["agents"]
        .as_array()
        .unwrap()
        .iter()
        .find(|agent| agent["machineId"] == "late")
        .unwrap()
        .clone();
    assert!(
        (540..=600).contains(&late["clockSkewSeconds"].as_i64().unwrap()) && late["backlog"] == 7
    );
    assert_eq!(
        store.get("/health")["checks"]["backlogAgeSeconds"],
        json!({ "ok": false, "value": 301 })
    );

    store.stop();
    store.start();
    assert!(store.wait_for_anomaly("volume_drop")["subject"].as_str().unwrap().contains("dropped"));
    store.stop();
    store.configure(&format!("{QUICK}{ALWAYS_OPEN}silent_after = \"200ms\""));
    store.start();
    wait_until("three silences", || store.list("anomalies?kind=silent_agent").len() == 3);
    assert_eq!(store.list("anomalies?kind=volume_drop").len(), 1);
    store.run(&["token", "revoke", "--name", "bench-1"]).ok();
    assert_eq!(store.status()["agents"][0]["state"], "retired");
}

fn write_failure_reaches_the_webhook_and_degrades_health_until_it_is_signed_off(engine: Engine) {
    let posted = Arc::new(Mutex::new(Vec::new()));
    let seen = posted.clone();
    let url = serve(move |request, _| {
        let mut seen = seen.lock().unwrap();
        seen.push(request.json());
        Some(Message::reply(if seen.len() < 3 { "503 Later" } else { "204 Taken" }, ""))
    });
    let store = Store::on(engine, &format!("{QUICK}{ALWAYS_OPEN}[webhook]\nurl = \"{url}/hook\""));
    let failure = |minutes, reason| json!({ "event": "AUDIT_WRITE_FAILED", "severity": "CRITICAL", "time": ago(minutes), "reason": reason });
    store.deliver([failure(25 * 60, "old"), failure(1, "<!everyone>")]);
    wait_until("both alerts", || posted.lock().unwrap().len() == 4);
    assert_eq!(column(&posted.lock().unwrap(), "/detail"), ["old", "old", "old", "<!everyone>"]);
    assert!(!posted.lock().unwrap()[3]["text"].as_str().unwrap().contains('<'));

    let overdue = || {
        store.call("", "GET /health", &Value::Null).ok().json()["checks"]["unreviewedWriteFailuresOver24Hours"].take()
    };
    assert_eq!(overdue(), json!({ "ok": false, "value": 1 }));
    let review = |reason: &str| {
        store
            .call_with(store.admin(), "POST anomalies/1/review", &json!({ "reason": reason }))
            .status()
    };
    assert_eq!([review(" "), review("the disk was replaced"), review("again")], [400, 200, 400]);
    assert_eq!(overdue()["ok"], true);
    assert_eq!(column(&store.list("anomalies?status=reviewed"), "/reviewedBy"), ["chief"]);
    assert_eq!(
        column(&store.own_events("AUDIT_ANOMALY_REVIEWED"), "/reason"),
        ["the disk was replaced"]
    );
    let metrics = store.call("", "GET /metrics", &Value::Null).ok().text();
    assert!(
        metrics.contains("labtap_store_writes_total{result=\"success\"} 1\n")
            && metrics.contains("labtap_store_open_anomalies 1\n"),
        "{metrics}"
    );
}

#[test]
fn real_agents_heartbeat_puts_it_and_its_instruments_in_the_fleet() {
    let mut store = Store::started();
    store.stop();
    let lab = Lab::started(&(listening("hl7") + &store.destination()));
    lab.connect("hl7").send_hl7("1");
    store.start();
    let agent = wait_for("a heartbeat", || {
        store.get("fleet")["agents"].get(0).cloned().filter(|agent| agent["state"] == "healthy")
    });
    assert_eq!(
        [&agent["siteId"], &agent["chain"], &agent["instruments"][0]["id"]],
        ["SITE-T", "intact", "hl7"]
    );
    assert!(agent["instruments"][0]["lastHeard"].is_string());
}
