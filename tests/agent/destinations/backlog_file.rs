//! A PC with no network, whose backlog is delivered in a file.

use crate::support::wire::Analyzer;
use crate::support::{Lab, Ran, Store, column, copy_folder, listening, messages, with_code};

fn offline(store: &Store) -> Lab {
    Lab::started(&format!(
        "payloads = \"forward\"\n{}{}offline = true\n",
        listening("hl7"),
        store.destination()
    ))
}

/// Exports the backlog and imports it at the store. Returns the import's output and the receipt's
/// path.
fn export_and_import(lab: &Lab, store: &Store) -> (Ran, String) {
    let file = lab.path(&format!("stick-{}", fastrand::u64(..))).display().to_string();
    lab.run(&["backlog", "export", &file]).ok();
    (store.run(&["import", &file]), file + ".receipt")
}

fn round_trip(lab: &Lab, store: &Store) -> Ran {
    let (imported, receipt) = export_and_import(lab, store);
    lab.run(&["backlog", "receipt", &receipt]).ok();
    imported
}

fn backlog(lab: &Lab) -> u64 {
    lab.status()["destinations"][0]["backlog"].as_u64().unwrap()
}

#[test]
fn events_count_as_delivered_only_once_the_receipt_is_back() {
    let store = Store::new(None);
    let mut lab = offline(&store);
    let mut link = lab.connect("hl7");
    (0..1500).for_each(|n| link.send_hl7(&n.to_string()));
    let (first, receipt) = export_and_import(&lab, &store);
    first.ok();
    // The receipt is lost, so the same events are exported again.
    let (again, second_receipt) = export_and_import(&lab, &store);
    again.ok();
    assert!(backlog(&lab) > 1500 && store.lines() == lab.lines());
    lab.run(&["backlog", "receipt", &second_receipt]).ok();
    assert_eq!(backlog(&lab), 0);

    lab.stop();
    lab.run(&["backlog", "receipt", &receipt]).ok();
    round_trip(&lab, &store).ok();
    assert!(backlog(&lab) == 0 && store.lines() == lab.lines());
    let event = &messages(&store.events())[1499];
    assert_eq!(
        store.run(&["payload", event["payload"]["sha256"].as_str().unwrap()]).ok().bytes,
        lab.payload(event)
    );
    assert_eq!(store.own_events("IMPORT_JOB_FINISHED").len(), 3);
}

#[test]
fn altered_cut_or_foreign_files_are_refused() {
    let (store, other) = (Store::new(None), Store::new(None));
    let lab = offline(&store);
    lab.connect("hl7").send_hl7("1");
    let path = lab.path("stick").display().to_string();
    lab.run(&["backlog", "export", &path]).ok();
    lab.run(&["backlog", "export", &path]).fails(1, "exists");
    other.run(&["import", &path]).fails(1, "unknown here");
    let whole = std::fs::read(&path).unwrap();
    for bytes in [
        &whole[..whole.len() / 2],
        &[&whole[..whole.len() - 200], b"x", &whole[whole.len() - 199..]].concat(),
    ] {
        std::fs::write(&path, bytes).unwrap();
        store.run(&["import", &path]).fails(1, "cut short, altered");
    }
    assert_eq!(store.lines(), "");

    let (_, receipt) = export_and_import(&lab, &store);
    let (text, waiting) = (std::fs::read_to_string(&receipt).unwrap(), backlog(&lab));
    offline(&store).run(&["backlog", "receipt", &receipt]).fails(1, "does not hold");
    std::fs::write(&receipt, text.replace("\"is_oldest\":true", "\"is_oldest\":false")).unwrap();
    lab.run(&["backlog", "receipt", &receipt]).fails(1, "altered");
    lab.run(&["backlog", "receipt", &path]).fails(1, "not a labtap receipt");
    assert!(waiting > 0 && backlog(&lab) >= waiting);
}

#[test]
fn restored_store_and_cloned_pc_follow_the_rules_of_the_network() {
    let store = Store::new(None);
    copy_folder(&store.path("data"), &store.path("backup"));
    let mut lab = offline(&store);
    lab.connect("hl7").send_hl7("1");
    round_trip(&lab, &store).ok();
    copy_folder(&store.path("backup"), &store.path("data"));
    lab.connect("hl7").send_hl7("2");
    round_trip(&lab, &store).fails(1, "does not follow");
    lab.stop();
    round_trip(&lab, &store).ok();
    assert_eq!(store.lines(), lab.lines());

    let mut twin = offline(&store);
    twin.stop();
    copy_folder(&lab.path("data"), &twin.path("data"));
    for (pc, id) in [(&mut lab, "3"), (&mut twin, "4")] {
        pc.start();
        pc.connect("hl7").send_hl7(id);
    }
    round_trip(&lab, &store).ok();
    round_trip(&twin, &store).fails(1, "does not follow");
    round_trip(&twin, &store).ok();
    assert_eq!(column(&messages(&store.events()), "/context/control_id"), ["1", "2", "3", "4"]);
    assert_eq!(with_code(&store.events(), "AGENT_STREAM_FORKED").len(), 1);
}
