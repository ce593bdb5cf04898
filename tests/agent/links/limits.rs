//! Input that exceeds each limit. The process's memory is capped far below the size of the input.

use std::io::Write;

use serde_json::{Value, json};

use crate::support::http::Message;
use crate::support::wire::{self, Analyzer, hl7_result, mllp};
use crate::support::{
    Chain, Daemon, Lab, Store, between, capped, instrument, listening, messages, total, wait_until,
};

const MEGABYTE: usize = 1 << 20;

/// An agent capped at 160 MB. It has the given links, and one more called `other`.
fn capped_lab(links: &str) -> Lab {
    let mut lab = Lab::new(&(links.to_owned() + &listening("hl7").replacen("hl7", "other", 1)));
    lab.start_as(&mut capped(&lab.command(&["run"]), 160));
    lab
}

/// Sends more data than the memory cap allows, and checks that the other link still works.
fn flood(lab: &Lab, id: &str, start: &[u8]) {
    let (mut link, mut other) = (lab.connect(id), lab.connect("other"));
    link.put(start);
    for round in 0..180 {
        link.put(vec![b'x'; MEGABYTE]);
        other.send_hl7(&round.to_string());
    }
    drop(link);
    wait_until("the refusal's event", || {
        lab.events()
            .iter()
            .any(|event| event["entity_id"] == id && event["context"]["cause"] == "too_large")
    });
}

#[test]
fn endless_hl7_frame_is_refused_while_other_links_work() {
    flood(&capped_lab(&listening("hl7")), "hl7", b"\x0bMSH|^~\\&|A|B|C|D|1||ORU^R01|1|P|2.5\rOBX|");
}

#[test]
fn endless_astm_record_is_refused_while_other_links_work() {
    flood(&capped_lab(&listening("astm")), "astm", b"H|\\^&\rR|1|");
}

#[test]
fn endless_raw_message_is_refused_while_other_links_work() {
    flood(
        &capped_lab(&(listening("raw") + "framing = { start = \"<STX>\", end = \"<ETX>\" }\n")),
        "raw",
        b"\x02",
    );
}

#[test]
fn endless_frame_passes_a_relay_whole() {
    let (lis, address) = wire::listen();
    let lab = capped_lab(&between(
        "relay",
        "hl7",
        "listen = \"127.0.0.1:0\"",
        &format!("connect = {address:?}"),
    ));
    let counter = std::thread::spawn(move || {
        std::io::copy(&mut wire::accept(&lis), &mut std::io::sink()).unwrap()
    });
    flood(&lab, "hl7", b"\x0bMSH|");
    assert_eq!(counter.join().unwrap() as usize, 5 + 180 * MEGABYTE);
}

#[test]
fn stalled_half_messages_fill_a_listener_and_time_out_while_other_links_work() {
    let lab =
        capped_lab(&(instrument("hl7", "listen = \"127.0.0.1:0\"") + "receive_timeout = \"3s\"\n"));
    let (address, mut other) = (lab.address("hl7"), lab.connect("other"));
    let half = [&mllp(hl7_result("half"))[..100], &vec![b'x'; MEGABYTE]].concat();
    let stall = |round: usize| {
        let mut link = wire::connect(&address);
        link.set_nonblocking(true).unwrap();
        let _ = link.write_all(&half);
        other.send_hl7(&round.to_string());
        link
    };
    let _stalled: Vec<_> = (0..256).map(stall).collect();
    wire::connect(&address).send_hl7("newcomer");
    lab.wait_for("INSTRUMENT_MESSAGE_INCOMPLETE", 256);
}

#[test]
fn connections_are_limited_over_all_listeners_and_a_quiet_link_still_gets_in() {
    labtap_common::files::raise_open_file_limit();
    let busy = ["a", "b", "c", "d", "e"];
    let lab = capped_lab(&busy.map(|id| listening("hl7").replacen("hl7", id, 1)).concat());
    let mut links = Vec::new();
    for address in busy.map(|id| lab.address(id)) {
        links.extend((0..250).map(|_| wire::connect(&address)));
        links.last_mut().unwrap().send_hl7("1");
    }
    lab.connect("other").send_hl7("2");
    wait_until("the idlest to close", || {
        total(lab.status()["links"].as_array().unwrap(), "/connections") <= 1025
    });
}

#[test]
fn message_of_very_many_samples_gives_a_line_within_the_limit() {
    let mut lab = capped_lab("");
    let orders: String =
        (0..20_000).map(|n| format!("OBR|{n}||SAMPLE-{n}|T\rOBX|1|NM|TEST-{n}||1\r")).collect();
    let mut link = lab.connect("other");
    link.put(mllp(hl7_result("big") + &orders));
    assert_eq!(link.ack(), "AA|big");
    let event = &lab.messages_at_end()[0];
    assert!(event.to_string().len() < 20_000 && event["context"]["truncated"].is_array());
}

#[test]
fn deep_json_is_refused_by_the_applications_endpoint() {
    let lab = capped_lab("[applications]\nlisten = \"127.0.0.1:0\"\ntoken_file = \"token\"\n");
    let token = std::fs::read_to_string(lab.path("token")).unwrap();
    let head = format!(
        "POST /v1/emit HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\nAuthorization: Bearer {token}"
    );
    let refusal = Message::new(&head, "[".repeat(500_000)).send(&lab.address("applications"));
    assert_eq!(refusal.status(), 422);
    assert_eq!(refusal.json()["field"], "body");
    lab.connect("other").send_hl7("after");
    assert_eq!(messages(&lab.events()).len(), 1);
}

#[test]
fn store_refuses_gzip_bombs_and_keeps_deep_json_while_other_agents_deliver() {
    let mut store = Store::new(None);
    let mut server = Daemon::spawn(
        &mut capped(&store.command(&["serve", "--listen", "127.0.0.1:0"]), 400),
        &store.path("out"),
    );
    store.url = server.wait_for_line("listening on ");
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    let bomb = packer
        .write_all(&vec![b'\n'; 4 * MEGABYTE])
        .and_then(|()| packer.finish())
        .unwrap()
        .repeat(250);
    std::thread::scope(|threads| {
        for _ in 0..8 {
            threads.spawn(|| {
                assert_eq!(store.post(&store.token, "Content-Encoding: gzip", &bomb).0, 413)
            });
        }
        store.deliver([json!({})]);
    });

    for depth in [100_000, 4_000_000] {
        let nested = format!("{}{}", "[".repeat(depth), "]".repeat(depth));
        let line = Chain::new()
            .add(json!({ "context": { "sample_ids": "HERE" } }))
            .replace("\"HERE\"", &nested);
        assert_eq!(store.post(&store.token, "", line).0, 200);
    }
    assert!(store.list("logs").len() >= 3);
    for format in ["csv", "pdf", "fhir", "clqms"] {
        store.call_with(store.admin(), "POST export", &json!({ "format": format })).ok();
    }
    let head = format!(
        "POST /api/compliance/audit/export HTTP/1.1\r\nHost: store\r\nAuthorization: Bearer {}",
        store.admin()
    );
    assert_eq!(Message::new(&head, "[".repeat(16_000)).send(store.address()).status(), 400);
    assert_eq!(store.call("", "GET /health", &Value::Null).status(), 200);
    store.run(&["verify"]).ok();
}
