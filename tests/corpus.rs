//! Public analyzer traffic, from the wire to the store, against its model-labelled facts.

use std::io::{Read, Write};

use serde_json::Value;

use crate::support::wire::{ACK, Analyzer, ENQ, EOT, mllp};
use crate::support::{Lab, Pty, Store, instrument, listening, messages, sha256, shared};

struct Case {
    name: String,
    bytes: Vec<u8>,
    expected: Value,
}

fn cases(protocol: &str) -> Vec<Case> {
    let expected: Value =
        serde_json::from_slice(&std::fs::read(shared("corpus/expected.json")).unwrap()).unwrap();
    let case = |path: std::path::PathBuf| {
        let name = format!("{protocol}/{}", path.file_name().unwrap().display());
        Case { bytes: std::fs::read(path).unwrap(), expected: expected[&name].clone(), name }
    };
    let cases: Vec<_> = crate::support::files(&shared(&format!("corpus/{protocol}")))
        .into_iter()
        .map(case)
        .collect();
    assert!(!cases.is_empty());
    cases
}

impl Case {
    fn settings(&self) -> String {
        self.expected
            .get("sample_id")
            .map(|field| format!("sample_id = {field}\n"))
            .unwrap_or_default()
    }

    /// Returns the message events that reached the store.
    fn check(&self, mut lab: Lab, store: &Store) -> Vec<Value> {
        let (name, expected) = (&self.name, self.expected["messages"].as_array().unwrap());
        crate::support::wait_until(name, || messages(&lab.events()).len() >= expected.len());
        lab.wait_until_delivered();
        lab.stop();
        let stream = &lab.events()[0]["stream"];
        let mut events = messages(&store.events());
        events.retain(|event| event["stream"] == *stream);
        assert_eq!(events.len(), expected.len(), "{name}");
        for (event, expected) in events.iter().zip(expected) {
            let context = &event["context"];
            for (key, value) in expected.as_object().unwrap() {
                match key.as_str() {
                    "event" => assert_eq!(event[key], *value, "{name}"),
                    "first_sample_id" => assert_eq!(context["sample_ids"][0], *value, "{name}"),
                    "hidden" => value.as_array().unwrap().iter().for_each(|hidden| {
                        assert!(
                            !event.to_string().contains(hidden.as_str().unwrap()),
                            "{name} shows {hidden}"
                        );
                    }),
                    _ => assert_eq!(context[key], *value, "{name}: {key}"),
                }
            }
        }
        events
    }
}

/// Sends a capture frame by frame, waiting for each reply.
fn play_astm(link: &mut (impl Read + Write), capture: &[u8]) {
    for piece in capture.split_inclusive(|byte| matches!(*byte, ENQ | EOT | b'\n')) {
        match piece {
            [EOT] => link.put(piece),
            _ => assert_eq!(link.exchange(piece), ACK, "{}", piece.escape_ascii()),
        }
    }
}

#[test]
#[ignore = "needs ../shared/corpus"]
fn every_hl7_file_reaches_the_store_with_its_facts() {
    let store = Store::started();
    for case in cases("hl7") {
        let lab = Lab::started(&(listening("hl7") + &case.settings() + &store.destination()));
        let mut link = lab.connect("hl7");
        link.put(mllp(&case.bytes));
        for event in case.check(lab, &store) {
            assert_eq!(event["payload"]["sha256"], sha256(&case.bytes));
        }
    }
}

#[test]
#[ignore = "needs ../shared/corpus"]
fn every_astm_file_reaches_the_store_with_its_facts_over_tcp_and_a_pty() {
    let store = Store::started();
    for case in cases("astm") {
        let lab = Lab::started(&(listening("astm") + &case.settings() + &store.destination()));
        let mut link = lab.connect("astm");
        play_astm(&mut link, &case.bytes);
        case.check(lab, &store);

        let mut lab = Lab::new("");
        lab.configure(
            &(instrument("astm", &format!("serial = {:?}", lab.path("tty")))
                + &case.settings()
                + &store.destination()),
        );
        let mut line = Pty::plug_in(&lab.path("tty"));
        lab.start();
        lab.wait_for("LINK_OPENED", 1);
        play_astm(&mut line, &case.bytes);
        case.check(lab, &store);
    }
}
