//! Delivery from an agent to a real store, directly or through a faulty proxy.

use std::collections::HashSet;
use std::io::Read;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::support::fixture::{Fixture, Mode};
use crate::support::http::{Message, serve};
use crate::support::wire::{Analyzer, hl7_result, mllp};
use crate::support::{
    Lab, Store, column, copy_folder, listening, messages, parse_lines, sha256, wait_for,
    wait_until, with_code,
};

fn send(lab: &Lab, ids: impl IntoIterator<Item = impl ToString>) {
    let mut link = lab.connect("hl7");
    ids.into_iter().for_each(|id| link.send_hl7(&id.to_string()));
}

fn lab_for(destination: &str) -> Lab {
    Lab::started(&(listening("hl7") + destination))
}

/// Stops the agent, and checks that each of its lines is in the store exactly once.
#[track_caller]
fn assert_all_delivered(lab: &mut Lab, store: &Store) {
    lab.wait_until_delivered();
    lab.stop();
    let (ours, theirs) = (lab.lines(), store.lines());
    // A stopping agent waits only a short time for its last events to be delivered.
    assert!(
        ours.starts_with(&theirs) && messages(&parse_lines(&ours[theirs.len()..])).is_empty(),
        "{ours}\n{theirs}"
    );
}

#[track_caller]
fn assert_no_event_twice(store: &Store) {
    let events = store.events();
    assert_eq!(column(&events, "/id").into_iter().collect::<HashSet<_>>().len(), events.len());
    store.run(&["verify"]).ok();
}

fn control_ids(store: &Store) -> Vec<String> {
    column(&messages(&store.events()), "/context/control_id").into_iter().map(Into::into).collect()
}

#[test]
fn store_holds_the_agents_exact_lines_and_anyone_can_check_their_chain() {
    let store = Store::started();
    let mut lab = lab_for(&store.destination());
    send(&lab, 1..=3);
    assert_all_delivered(&mut lab, &store);
    let mut prev = "0".repeat(64);
    for (line, seq) in store.lines().lines().zip(1..) {
        let event: Value = serde_json::from_str(line).unwrap();
        assert_eq!((&event["seq"], &event["prev"]), (&json!(seq), &json!(prev)));
        prev = sha256(line);
    }
    assert_eq!(control_ids(&store), ["1", "2", "3"]);
}

#[test]
fn large_payload_outlasts_the_timeout_and_a_store_that_is_slow_with_it_delays_no_other() {
    let (slow, fast) = (Store::started(), Store::started());
    let (address, gate) = (slow.address().to_owned(), Arc::new(Mutex::new(())));
    let (closed, large_requests) = (gate.lock().unwrap(), Arc::new(AtomicUsize::new(0)));
    let (to_pass, to_count) = (gate.clone(), large_requests.clone());
    let proxy = serve(move |request, _| {
        if request.body.len() > 1 << 20 {
            to_count.fetch_add(1, SeqCst);
            drop(to_pass.lock());
            std::thread::sleep(Duration::from_millis(1200));
        }
        Some(request.send(&address))
    });
    let lab = Lab::started(&format!(
        "payloads = \"forward\"\n{}{}{}timeout = \"1s\"",
        listening("hl7"),
        fast.destination(),
        slow.destination_at("slow", &proxy)
    ));
    let mut link = lab.connect("hl7");
    let counted: String = (0..400_000).map(|number| number.to_string()).collect();
    let large = |id| hl7_result(id) + &counted;
    link.put(mllp(large("1")));
    link.ack();
    wait_until("the slow store to be busy", || large_requests.load(SeqCst) > 0);
    link.put(mllp(large("2")));
    link.ack();
    link.send_hl7("3");
    wait_until("the fast store", || control_ids(&fast) == ["1", "2", "3"]);
    drop(closed);
    lab.wait_until_delivered();
    assert_eq!(control_ids(&slow), ["1", "2", "3"]);

    let reader = ["token", "create", "--role", "auditor", "--name", "r", "--allow", "payloads"];
    let token = slow.run(&reader).ok().stdout;
    for message in [large("1"), large("2"), hl7_result("3")] {
        let request = format!("GET payloads/{}?reason=test", sha256(&message));
        assert!(slow.call_with(token.trim(), &request, &Value::Null).ok().text() == message);
    }
}

#[test]
fn d1_lost_reply_and_silent_store_lead_to_one_copy() {
    let (store, requests) = (Store::started(), AtomicUsize::new(0));
    let address = store.address().to_owned();
    let url = serve(move |request, socket| match requests.fetch_add(1, SeqCst) {
        0 => Some(request.send(&address)).and(None),
        1 => socket.read(&mut [0]).ok().and(None),
        _ => Some(request.send(&address)),
    });
    let mut lab = lab_for(&(store.destination_at("central", &url) + "timeout = \"1s\""));
    send(&lab, 1..=3);
    assert_all_delivered(&mut lab, &store);
}

#[test]
fn d2_refusals_deliver_nothing_and_status_names_each_cause() {
    let (store, refusal) = (Store::started(), Arc::new(Mutex::new(None)));
    let (address, current) = (store.address().to_owned(), refusal.clone());
    let url = serve(move |request, _| {
        current.lock().unwrap().clone().or_else(|| Some(request.send(&address)))
    });
    let mut lab = Lab::new(&(listening("hl7") + &store.destination_at("central", &url)));
    let stranger =
        json!({ "stream": "00000000-0000-4000-8000-000000000000", "seq": 1, "hash": sha256("") })
            .to_string();
    for (status, body, cause) in [
        ("401 No", "", "401 Unauthorized: the token is unknown"),
        ("403 No", "", "403 Forbidden"),
        ("404 No", "", "404 Not Found"),
        ("407 No", "", "407 Proxy Authentication Required"),
        (&format!("307 Go\r\nLocation: {}/v1/events", store.url), "", "redirect"),
        ("200 OK", "<html>Please sign in</html>", "not a receipt"),
        ("200 OK", &stranger, "no receipt"),
    ] {
        *refusal.lock().unwrap() = Some(Message::reply(status, body));
        lab.start();
        let status = lab.wait_for_problem(cause);
        assert_eq!(status["destinations"][0]["backlog"], status["outbox"]["seq"]);
        lab.stop();
    }
    assert_eq!(store.lines(), "");
    *refusal.lock().unwrap() = None;
    lab.start();
    assert_all_delivered(&mut lab, &store);
}

#[test]
fn d3_batch_that_is_too_large_is_halved_and_order_holds() {
    let (store, refused) = (Store::started(), Arc::new(Mutex::new(Vec::new())));
    let (address, log) = (store.address().to_owned(), refused.clone());
    let url = serve(move |request, _| match request.text().lines().count() {
        ..=7 => Some(request.send(&address)),
        lines => {
            log.lock().unwrap().push((lines, request.header("content-encoding") == Some("gzip")));
            Some(Message::reply("413 Large", ""))
        }
    });
    let mut lab = lab_for("");
    send(&lab, 1..=58);
    lab.stop();
    lab.configure(&store.destination_at("central", &url));
    lab.start();
    assert_all_delivered(&mut lab, &store);
    assert_eq!(refused.lock().unwrap()[..4], [(64, true), (32, true), (16, true), (8, true)]);
}

#[test]
fn d4_store_that_flaps_under_load_ends_with_a_gapless_stream() {
    let mut store = Store::started();
    let mut lab = lab_for(&store.destination());
    for round in 0..5 {
        std::thread::scope(|scope| {
            scope.spawn(|| send(&lab, round * 60..round * 60 + 60));
            store.kill();
            store.start();
        });
    }
    assert_all_delivered(&mut lab, &store);
    assert_eq!(control_ids(&store), (0..300).map(|id| id.to_string()).collect::<Vec<_>>());
}

#[test]
fn retry_after_is_obeyed() {
    let times = Arc::new(Mutex::new(Vec::new()));
    let (store, log) = (Store::started(), times.clone());
    let url = serve(move |_, _| {
        log.lock().unwrap().push(Instant::now());
        Some(Message::reply("503 Busy\r\nRetry-After: 2", ""))
    });
    let _lab = lab_for(&store.destination_at("central", &url));
    wait_until("a retry", || times.lock().unwrap().len() > 1);
    let times = times.lock().unwrap();
    assert!(times[1] - times[0] >= Duration::from_secs(2));
}

#[test]
fn each_destination_has_its_own_cursor() {
    let (up, mut down) = (Store::started(), Store::started());
    down.stop();
    let mut lab = lab_for(&(up.destination() + &down.destination_at("spare", &down.url)));
    send(&lab, 1..=3);
    wait_until("the working store", || control_ids(&up).len() == 3);
    lab.wait_for_problem("destination \\\"spare\\\": cannot reach");
    down.start();
    assert_all_delivered(&mut lab, &down);
}

#[test]
fn outage_and_its_end_are_events() {
    let mut store = Store::started();
    store.stop();
    let lab = lab_for(&(store.destination() + "max_backlog_age = \"100ms\""));
    lab.wait_for("AUDIT_DELIVERY_FAILED", 1);
    store.start();
    assert!(lab.wait_for("AUDIT_DELIVERY_RESUMED", 1)[0]["context"]["count"].as_u64() > Some(1));
}

#[test]
fn replaced_token_is_used_without_a_restart_and_keeps_the_stream() {
    let store = Store::started();
    let mut lab = lab_for(&store.destination());
    lab.wait_until_delivered();
    store.run(&["token", "revoke", "--name", "bench-1"]).ok();
    send(&lab, [1]);
    lab.wait_for_problem("401");
    std::fs::write(
        store.path("token"),
        format!("\u{feff}{}\r\n", store.create_token("agent", "bench-1")),
    )
    .unwrap();
    assert_all_delivered(&mut lab, &store);
}

/// Sends messages and waits until the store has them. A relay may pass a reply on before its
/// commit, so an empty backlog alone would not show that.
fn deliver(lab: &Lab, store: &Store, ids: &[u32]) {
    send(lab, ids);
    let last = ids.last().unwrap().to_string();
    wait_until("the messages", || control_ids(store).contains(&last));
    lab.wait_until_delivered();
}

/// Sends a message and waits for its event in the outbox.
fn record(lab: &Lab, id: &str) -> Value {
    send(lab, [id]);
    wait_for("the message's event", || {
        messages(&lab.events()).pop().filter(|event| event["context"]["control_id"] == id)
    })
}

/// Delivers messages 1 and 2, backs the store up, delivers 3 and 4, and restores the backup.
fn restore_the_store(lab: &Lab, store: &mut Store, before_restoring: impl Fn()) {
    deliver(lab, store, &[1, 2]);
    store.stop();
    copy_folder(&store.path("data"), &store.path("backup"));
    store.start();
    deliver(lab, store, &[3, 4]);
    before_restoring();
    store.stop();
    copy_folder(&store.path("backup"), &store.path("data"));
    store.start();
    deliver(lab, store, &[5]);
}

#[test]
fn d12_restored_store_is_sent_what_it_lost() {
    for mode in Mode::BOTH {
        let Fixture { lab, store, .. } = &mut Fixture::started(mode);
        restore_the_store(lab, store, || {});
        assert_all_delivered(lab, store);
        assert_eq!(control_ids(store), ["1", "2", "3", "4", "5"]);
        assert!(with_code(&store.events(), "AGENT_STREAM_FORKED").is_empty());
    }
}

#[test]
fn d12_restored_store_whose_loss_cannot_be_made_good_gets_a_new_stream_that_says_so() {
    for mode in Mode::BOTH {
        let (mut store, (links, _lis)) = (Store::started(), mode.links());
        let lab =
            Lab::started(&(links + &store.destination() + "[outbox]\nkeep_delivered = \"1ms\""));
        restore_the_store(&lab, &mut store, || {
            wait_until("pruning", || messages(&lab.events()).is_empty())
        });
        assert_eq!(control_ids(&store), ["1", "2", "5"]);
        let fork = &with_code(&store.events(), "AGENT_STREAM_FORKED")[0];
        assert_eq!((&fork["seq"], &fork["context"]["cause"]), (&json!(1), &json!("gap")));
        assert!(fork["context"]["lost_events"].as_u64() >= Some(2));
        assert_no_event_twice(&store);
        lab.run(&["verify"]).ok();
    }
}

#[test]
fn d12_cloned_pc_forks_and_nothing_is_lost_or_stored_twice() {
    for mode in Mode::BOTH {
        let (mut store, (links, _lis)) = (Store::started(), mode.links());
        let settings = links + &store.destination();
        let mut original = Lab::started(&settings);
        deliver(&original, &store, &[1]);
        store.stop();
        record(&original, "2");
        original.stop();
        let mut clone = Lab::new(&settings);
        copy_folder(&original.path("data"), &clone.path("data"));
        clone.start();
        let unsent = record(&clone, "4");
        clone.stop();

        store.start();
        original.start();
        deliver(&original, &store, &[3]);
        clone.start();
        clone.wait_until_delivered();

        assert_eq!(control_ids(&store), ["1", "2", "3", "4"]);
        assert_no_event_twice(&store);
        let (moved, fork) = (
            messages(&store.events()).pop().unwrap(),
            &with_code(&store.events(), "AGENT_STREAM_FORKED")[0],
        );
        assert_eq!(
            (&moved["id"], &moved["time"], &moved["stream"]),
            (&unsent["id"], &unsent["time"], &fork["stream"])
        );
        assert_eq!(
            (&fork["seq"], &fork["context"]["previous_stream"]),
            (&json!(1), &unsent["stream"])
        );
        assert_eq!(store.own_events("AUDIT_FORK_DETECTED").len(), 1);
        clone.run(&["verify"]).ok();
        assert_eq!(sha256(clone.payload(&moved)), moved["payload"]["sha256"]);
    }
}

#[test]
fn receipt_with_a_foreign_hash_forks_once_and_never_counts_as_delivery() {
    let store = Store::started();
    let url = serve(|request, _| {
        let last = parse_lines(&request.text()).pop().unwrap();
        Some(Message::reply(
            "200 OK",
            json!({ "stream": last["stream"], "seq": last["seq"], "hash": sha256("") }).to_string(),
        ))
    });
    let lab = lab_for(&store.destination_at("central", &url));
    let status = lab.wait_for_problem("cannot be trusted");
    assert_eq!(status["destinations"][0]["backlog"], status["outbox"]["seq"]);
    assert_eq!(column(&lab.events(), "/event"), ["AGENT_STREAM_FORKED", "AGENT_STARTED"]);
}
