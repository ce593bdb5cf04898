//! The agent's routes, its metrics, and the JSON that its commands print.

use std::path::Path;

use serde_json::{Value, json};

use super::{Names, fields, text};
use crate::support::http::{Message, serve};
use crate::support::wire::Analyzer;
use crate::support::{Lab, Store, listening, wait_for};

pub(super) const APPLICATIONS: &str =
    "[applications]\nlisten = \"127.0.0.1:0\"\ntoken_file = \"applications.token\"\n";

const MONITORING: &str = "[monitoring]\nlisten = \"127.0.0.1:0\"\n";

pub(super) fn ask(binary: &Path) -> Names {
    let mut store = Store::of(binary, None);
    store.start();
    let settings = listening("hl7") + APPLICATIONS + MONITORING + &store.destination();
    let mut lab = Lab::of(binary, &settings);
    lab.start();
    lab.connect("hl7").send_hl7("1");
    let mut names = of_applications(&lab);
    let get = |path| {
        let request = Message::new(&format!("GET {path} HTTP/1.1\r\nHost: localhost"), "");
        fields::of_reply(&format!("GET {path}"), &request.send(&lab.address("monitoring")))
    };
    names.extend(get("/health"));
    names.extend(get("/metrics"));

    lab.configure(&(settings + &refusing_destination()));
    lab.run(&["reload"]).ok();
    lab.connect("hl7").send_hl7("2");
    let mut status = wait_for("one destination to deliver and one to refuse", || {
        let status = lab.status();
        let [store, refusing] = [0, 1].map(|index| &status["destinations"][index]);
        (store["last_delivery"].is_string() && refusing["held"].is_object()).then_some(status)
    });
    // The warnings depend on the machine, as when its disk is nearly full.
    status["warnings"].as_array_mut().unwrap().clear();
    names.extend(fields::of_json("labtap status --json", &status));
    names.extend(get("/health"));
    names
}

/// A destination that refuses every event, so that a status shows the one that is held.
pub(super) fn refusing_destination() -> String {
    let url = serve(|_, _| Some(Message::reply("400 No", "")));
    format!("[[destination]]\nid = \"refusing\"\nkind = \"otlp\"\nurl = \"{url}\"\n")
}

/// An event with every field that a program may set.
pub(super) fn full_event() -> Value {
    json!({
        "event": "ANALYZER_CONFIG_UPDATED", "entity_type": "analyzer", "entity_id": "chem-1",
        "app_id": "lis", "activity": "UPDATE", "severity": "INFO", "mechanism": "MANUAL",
        "user_id": "tech-4", "reason": "a new lot", "field": "lot", "previous_value": "A6",
        "new_value": "B7", "session_id": "session-1", "device_id_type": "ASSET", "device_id": "7",
        "ip_address": "192.0.2.1", "web_page": "lots", "context": { "route": "lots" },
    })
}

pub(super) fn emit(lab: &Lab, address: &str, body: &Value) -> Message {
    let token = text(&lab.path("applications.token"));
    post(address, &format!("Authorization: Bearer {}", token.trim()), body)
}

fn post(address: &str, header: &str, body: &Value) -> Message {
    let head = "POST /v1/emit HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json";
    Message::new(&format!("{head}\r\n{header}"), body.to_string()).send(address)
}

fn of_applications(lab: &Lab) -> Names {
    let address = lab.address("applications");
    let batch = json!({ "tx_id": "tx-1", "events": [full_event()] });
    let replies = [
        ("(one event)", emit(lab, &address, &full_event())),
        ("(a batch)", emit(lab, &address, &batch)),
        ("(no fields)", emit(lab, &address, &json!({}))),
        ("(no token)", post(&address, "", &batch)),
        ("(from a web page)", post(&address, "Origin: http://localhost", &batch)),
    ];
    let of_reply = |(case, reply)| fields::of_reply(&format!("POST /v1/emit {case}"), &reply);
    let mut names: Names = replies.into_iter().flat_map(of_reply).collect();
    let command = ["emit", "HOST_PROGRAM_STARTED", "--entity-type", "program", "--entity-id", "1"];
    let printed = serde_json::from_str(&lab.run(&command).ok().stdout).unwrap();
    names.extend(fields::of_json("labtap emit", &printed));
    names
}
