//! A changed configuration, applied to a running agent.

use rustix::process::Signal;

use crate::support::load::Load;
use crate::support::wire::Analyzer;
use crate::support::{Lab, Store, column, listening, wait_until, with_code};

#[test]
fn unchanged_link_keeps_its_connection_while_others_come_change_and_go() {
    let mut lab = Lab::started(&(listening("hl7") + &listening("astm")));
    let (mut kept, mut dropped) = (lab.connect("hl7"), lab.connect("astm"));
    dropped.send_astm("S");
    let added = listening("hl7").replacen("hl7", "added", 1);
    lab.configure(&(listening("hl7") + &added));
    assert!(lab.run(&["reload"]).ok().stdout.contains("2 instruments"));
    assert!(dropped.is_closed());
    kept.send_hl7("1");
    let mut changed = lab.connect("added");
    changed.send_hl7("2");

    lab.configure(&format!(
        "workstation = \"renamed\"\n{}{added}sample_id = \"OBR-4\"\n",
        listening("hl7")
    ));
    lab.daemon().signal(Signal::HUP);
    assert!(changed.is_closed());
    kept.send_hl7("3");
    assert_eq!(
        column(lab.status()["links"].as_array().unwrap(), "/id")
            .iter()
            .filter(|id| ["hl7", "added", "astm"].contains(id))
            .count(),
        2
    );
    assert_eq!(lab.messages_at_end()[3]["workstation_id"], "renamed");
    lab.start();
    let changes = with_code(&lab.events(), "AGENT_CONFIG_UPDATED");
    assert_eq!(column(&changes, "/mechanism"), ["MANUAL", "AUTOMATIC"]);
    assert!(changes[1]["context"]["diff"].to_string().contains("instrument.added.sample_id"));
}

#[test]
fn bad_configuration_is_refused_and_audited_while_the_old_keeps_running() {
    let lab = Lab::started(&listening("hl7"));
    let mut link = lab.connect("hl7");
    let absent = "[[destination]]\nid = \"d\"\nkind = \"store\"\nurl = \"http://127.0.0.1:1\"\ntoken_file = \"absent\"";
    for (settings, saying) in
        [("[[instrument]\n", "line 3"), ("colour = 1", "colour"), (absent, "token_file")]
    {
        lab.configure(settings);
        lab.run(&["reload"]).fails(78, saying);
        link.send_hl7(saying);
    }
    lab.configure(&listening("hl7"));
    let events = lab.wait_for("AGENT_CONFIG_REJECTED", 3);
    assert!(
        events[1]["reason"].as_str().unwrap().contains("colour")
            && with_code(&lab.events(), "AGENT_CONFIG_UPDATED").is_empty()
    );
}

#[test]
fn reloads_under_load_that_change_the_destinations_lose_nothing() {
    let (store, second, links) =
        (Store::started(), Store::started(), listening("hl7") + &listening("astm"));
    let mut lab = Lab::started(&(links.clone() + &store.destination()));
    let load = Load::start(&lab, &["hl7", "astm"]);
    for round in 0..6 {
        load.wait_for_more(20);
        let more = if round % 2 == 1 {
            second.destination_at("second", &second.url)
        } else {
            String::new()
        };
        lab.configure(&format!(
            "[outbox]\nquota = \"{}GiB\"\n{links}{}{more}",
            round + 1,
            store.destination()
        ));
        lab.run(&["reload"]).ok();
    }
    assert_eq!(lab.status()["outbox"]["quota_bytes"], 6u64 << 30);
    load.finish().assert_all_stored(&mut lab, &store);
    wait_until("both stores to agree", || second.lines() == store.lines());
}
