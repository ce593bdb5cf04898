//! A fleet in the middle of an upgrade: one version's agent with the other's store.

use std::path::Path;

use super::released;
use super::restored::text;
use crate::support::wire::{self, Analyzer};
use crate::support::{
    Lab, Ran, Store, built, column, labtap_at, listening, messages, parse_lines, wait_for,
};

#[test]
#[ignore = "needs the first release's binary"]
fn released_agent_delivers_to_todays_store() {
    assert_delivers(&released(), built());
}

#[test]
#[ignore = "needs the first release's binary"]
fn todays_agent_delivers_to_the_released_store() {
    assert_delivers(built(), &released());
}

fn assert_delivers(agent_binary: &Path, store_binary: &Path) {
    let mut store = Store::of(store_binary, None);
    store.flags = vec!["--tls".into()];
    store.start();
    let mut lab = Lab::of(agent_binary, &(listening("hl7") + &listening("astm")));
    let code = store.run(&["invite", "--url", &store.url]).ok().stdout;
    lab.run(&["enroll", code.trim(), "--site", "SITE-T"]).ok();
    let settings = lab.path("labtap.toml");
    std::fs::write(&settings, format!("payloads = \"forward\"\n{}", text(&settings))).unwrap();

    lab.start();
    lab.connect("hl7").send_hl7("1");
    lab.connect("astm").send_astm("S-2");
    lab.wait_for("INSTRUMENT_RESULT_RECEIVED", 2);
    let lines = lab.lines();
    lab.wait_until_delivered();
    assert!(store.lines().starts_with(&lines));

    let results = messages(&store.events());
    let payloads = column(&results, "/payload/sha256").into_iter();
    let payloads: Vec<_> = payloads.map(|hash| store.run(&["payload", hash]).ok().stdout).collect();
    assert_eq!(payloads, [wire::hl7_result("1"), wire::astm_result("S-2").concat()]);
    // The store finds the patient only if the agent uses the key from its enrolment.
    let found = parse_lines(&store.run(&["export", "--filter", "patientId=MRN778812"]).ok().stdout);
    assert_eq!(column(&found, "/id"), column(&results, "/id"));

    let heard = wait_for("a heartbeat", || {
        Some(store.status()["agents"][0].take()).filter(|agent| agent["instruments"][0].is_object())
    });
    assert_eq!((&heard["stream"], &heard["siteId"]), (&results[0]["stream"], &"SITE-T".into()));
    assert_eq!(column(heard["instruments"].as_array().unwrap(), "/id"), ["hl7", "astm"]);

    lab.run(&["verify"]).ok();
    store.run(&["verify"]).ok();
    let export = store.run(&["export"]).ok().stdout;
    Ran::fed(&mut labtap_at(agent_binary, &["verify", "-"]), export).ok();
}
