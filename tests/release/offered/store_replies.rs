//! The store's routes with the fields of their replies, its metrics, and the JSON of its commands.

use std::path::Path;

use serde_json::{Value, json};

use super::agent_replies::refusing_destination;
use super::{Names, fields};
use crate::support::http::Message;
use crate::support::{Chain, Store, labtap_at, run, sha256, wait_until};

const AUDIT: &str = "/api/compliance/audit";
const PAYLOAD: &str = "an invented message";

/// A running store with two events, a payload and an anomaly, and the replies that it has given.
pub(super) struct Survey {
    pub(super) store: Store,
    /// An admin's token, which may also read payloads.
    pub(super) token: String,
    chain: Chain,
    names: Names,
}

pub(super) fn ask(binary: &Path) -> Names {
    let mut survey = Survey::start(binary, &refusing_destination());
    survey.deliver_wrongly();
    survey.enrol();
    survey.monitor();
    survey.search();
    survey.review_and_hold();
    survey.sign_in_and_out();
    let added_codes = run(&mut labtap_at(binary, &["store", "mirror", "event-ids"])).ok().stdout;
    let added_codes = serde_json::from_str(&added_codes).unwrap();
    survey.names.extend(fields::of_json("labtap store mirror event-ids", &added_codes));
    survey.names
}

impl Survey {
    pub(super) fn start(binary: &Path, settings: &str) -> Self {
        let mut store = Store::of(binary, None);
        store.configure(&format!("[anomalies]\ncheck_every = \"50ms\"\n{settings}"));
        store.start();
        // A hold on a patient needs a site with a pseudonym key.
        store.run(&["key", "site", "--site", "SITE-T"]).ok();
        let create = ["token", "create", "--name", "ida", "--role", "admin", "--allow", "payloads"];
        let token = store.run(&create).ok().stdout.trim().into();
        let mut survey = Self { store, token, chain: Chain::new(), names: Names::new() };
        survey.deliver();
        survey.store.wait_for_anomaly("write_failure");
        survey
    }

    /// A route's path, with a value that this store knows for each of its variables.
    pub(super) fn fill(route: &str) -> String {
        let values = [
            ("{id}", "1"),
            ("{entityType}", "instrument"),
            ("{entityId}", "chem-1"),
            ("{patientId}", "MRN1"),
            ("{userId}", "SYSTEM"),
            ("{sha256}", &sha256(PAYLOAD)),
        ];
        values.into_iter().fold(route.into(), |path, (name, value)| path.replace(name, value))
    }

    fn note(&mut self, request: &str, reply: Message) -> Message {
        self.names.extend(fields::of_reply(request, &reply));
        reply
    }

    /// Sends a request as the admin. `query` is left out of its name.
    fn audit(&mut self, method: &str, route: &str, query: &str, body: &Value) {
        let request = format!("{method} {AUDIT}/{route}");
        let reply = self.store.call_with(&self.token, &(Self::fill(&request) + query), body);
        self.note(&request, reply);
    }

    /// Sends a request as the agent. `case` tells it from others to the same route.
    fn agent(&mut self, request: &str, case: &str, body: impl AsRef<[u8]>) {
        let token = &self.store.token;
        let head = format!("{request} HTTP/1.1\r\nHost: store\r\nAuthorization: Bearer {token}");
        let reply = Message::new(&head, body).send(self.store.address());
        self.note(format!("{request} {case}").trim_end(), reply);
    }

    fn deliver(&mut self) {
        let (hash, length) = (sha256(PAYLOAD), PAYLOAD.len() as u64);
        let parcel = [&hex::decode(&hash).unwrap()[..], &length.to_be_bytes(), PAYLOAD.as_bytes()];
        self.agent("POST /v1/payloads", "", parcel.concat());
        let result = self.chain.add(json!({
            "id": "1", "tx_id": "tx-1", "field": "lot", "previous_value": "A6", "new_value": "B7",
            "reason": "a new lot", "context": { "sample_ids": ["S1"], "patient_refs": ["pt_1"] },
            "payload": { "sha256": hash, "bytes": length },
        }));
        let gap = self.chain.add(json!({ "event": "AUDIT_WRITE_FAILED", "severity": "CRITICAL" }));
        self.agent("POST /v1/events", "", result + &gap);
    }

    fn deliver_wrongly(&mut self) {
        let first = format!("{}\n", self.chain.lines[0]);
        self.agent("POST /v1/events", "(a repeat)", &first);
        let mut twin = Chain { stream: self.chain.stream.clone(), lines: self.chain.lines.clone() };
        twin.lines.truncate(1);
        self.agent("POST /v1/events", "(a fork)", first + &twin.add(json!({})));
        let mut unknown = Chain::new();
        unknown.add(json!({}));
        self.agent("POST /v1/events", "(a gap)", unknown.add(json!({})));
        self.agent("POST /v1/events", "(no events)", "text\n");
    }

    fn enrol(&mut self) {
        let code = self.store.run(&["invite", "--url", "https://audit.example"]).ok().stdout;
        // A code starts with a secret of 16 bytes, and the hash of the store's authority.
        let bytes = hex::encode(base64_url(code.trim().strip_prefix("lt1.").unwrap()));
        let reply =
            self.store.call("", &format!("GET /v1/authority/{}", &bytes[32..96]), &json!(null));
        self.note("GET /v1/authority/{fingerprint}", reply);
        let body = json!({
            "secret": bytes[..32], "site": "SITE-T", "workstation": "W", "previous_token": "unknown",
        });
        self.note("POST /v1/enroll", self.store.call("", "POST /v1/enroll", &body));
        self.agent("GET /v1/agent", "", "");
    }

    fn monitor(&mut self) {
        let heartbeat = json!({
            "stream": self.chain.stream, "seq": 2, "time": jiff::Timestamp::now(),
            "site_id": "SITE-T", "workstation_id": "WS-1", "machine_id": "machine-1",
            "version": "0.1.0", "backlog": 0, "oldest_waiting_seconds": 0, "problems": ["one"],
            "links": [{ "id": "chem-1", "state": "open", "last_heard_seconds": 1, "messages": 1 }],
        });
        self.agent("POST /v1/heartbeat", "", heartbeat.to_string());
        self.store.run(&["checkpoint"]).ok();
        wait_until("the store to check itself, and its destination to refuse", || {
            let status = self.store.status();
            status["lastVerified"].is_string() && status["destinations"][0]["held"].is_object()
        });
        self.names.extend(fields::of_json("labtap store status --json", &self.store.status()));
        self.audit("GET", "fleet", "", &Value::Null);
        for request in ["GET /", "GET /health", "GET /metrics"] {
            self.note(request, self.store.call("", request, &Value::Null));
        }
        // `parameters` reads what is in this document.
        let document = self.store.call("", "GET /api/openapi.json", &Value::Null).ok().json();
        let version = json!({ "openapi": document["openapi"] });
        self.names.extend(fields::of_json("GET /api/openapi.json 200", &version));
    }

    fn search(&mut self) {
        // The store's own events differ from run to run, so the filter leaves them out.
        let ours = "?machineId=machine-1";
        for route in [
            "logs",
            "logs/{entityType}/{entityId}",
            "logs/patient/{patientId}",
            "logs/user/{userId}",
            "statistics",
        ] {
            self.audit("GET", route, ours, &Value::Null);
        }
        for query in ["&perPage=1", "&groupByTxId=true", "&unknown=1"] {
            self.audit("GET", "logs", &format!("{ours}{query}"), &Value::Null);
        }
        self.audit("GET", "logs/{id}", "", &Value::Null);
        self.audit("GET", "payloads/{sha256}", "", &Value::Null);
        for format in ["jsonl", "csv", "pdf", "bundle", "fhir", "clqms", "audit-entry"] {
            let body = json!({ "format": format, "id": "1" });
            let reply = self.store.call_with(&self.token, "POST export", &body);
            self.note(&format!("POST {AUDIT}/export ({format})"), reply);
        }
        for token in ["unknown".into(), self.store.token.clone()] {
            let reply = self.store.call_with(&token, "GET logs", &Value::Null);
            self.note(&format!("GET {AUDIT}/logs"), reply);
        }
    }

    fn review_and_hold(&mut self) {
        let reason = json!({ "reason": "a check" });
        let id = self.store.wait_for_anomaly("write_failure")["id"].take();
        let reply =
            self.store.call_with(&self.token, &format!("POST anomalies/{id}/review"), &reason);
        self.note(&format!("POST {AUDIT}/anomalies/{{id}}/review"), reply);
        self.audit("GET", "anomalies", "?kind=write_failure", &Value::Null);
        self.audit("POST", "holds", "", &json!({ "reason": "a claim", "sampleId": "S1" }));
        self.audit("POST", "holds/{id}/release", "", &reason);
        self.audit("GET", "holds", "", &Value::Null);
        self.audit(
            "POST",
            "closed",
            "",
            &json!({ "kind": "sample", "id": "S1", "reason": "done" }),
        );
    }

    fn sign_in_and_out(&mut self) {
        let added = self.store.run(&["user", "add", "--name", "ada", "--role", "admin"]).ok();
        let password = added.stdout.trim();
        let person = json!({ "name": "ada", "password": password });
        let reply =
            self.note("POST /api/session", self.store.call("", "POST /api/session", &person));
        let cookie = reply.header("set-cookie").unwrap().split(';').next().unwrap();
        self.names
            .insert(format!("POST /api/session cookie {}", cookie.split('=').next().unwrap()));
        let change = json!({ "current": password, "password": "an invented password" });
        for (request, body) in [
            ("GET /api/session", Value::Null),
            ("POST /api/session/password", change),
            ("DELETE /api/session", Value::Null),
        ] {
            self.note(request, self.store.call(&format!("Cookie: {cookie}"), request, &body));
        }
    }
}

fn base64_url(text: &str) -> Vec<u8> {
    let digits = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let bits: String = text.chars().map(|c| format!("{:06b}", digits.find(c).unwrap())).collect();
    (0..bits.len() / 8).map(|at| u8::from_str_radix(&bits[at * 8..][..8], 2).unwrap()).collect()
}
