//! A fork with a large backlog, and payloads that outlast pruning.

use rusqlite::Connection;

use crate::support::wire::{Analyzer, hl7_result, mllp};
use crate::support::{
    Lab, Store, column, copy_folder, listening, messages, sha256, wait_until, with_code,
};

const BACKLOG: usize = 10_000;

/// A stopped agent whose backlog the store will refuse, because a clone has delivered other events.
fn cloned_lab(store: &mut Store) -> Lab {
    let mut lab = Lab::started(&(listening("hl7") + &store.destination()));
    lab.wait_until_delivered();
    lab.stop();
    let mut clone = Lab::new(&store.destination());
    copy_folder(&lab.path("data"), &clone.path("data"));
    clone.start();
    clone.wait_until_delivered();
    store.stop();
    lab.start();
    let batch: String =
        (0..BACKLOG).map(|id| format!("MSH|^~\\&|A||||||ORU|{id}|P|2.5|||NE|NE\r")).collect();
    let mut link = lab.connect("hl7");
    link.put(mllp(batch));
    link.send_hl7(&BACKLOG.to_string());
    lab.stop();
    store.start();
    lab
}

fn is_moving(lab: &Lab) -> bool {
    let database = Connection::open(lab.path("data/outbox.db")).unwrap();
    database
        .prepare("SELECT 1 FROM notes WHERE key = 'outbox.backlog_move'")
        .unwrap()
        .exists([])
        .unwrap()
}

#[track_caller]
fn assert_all_stored_in_order(lab: &Lab, store: &Store, count: usize) {
    lab.wait_until_delivered();
    let ids: Vec<_> = (0..count).map(|id| id.to_string()).collect();
    assert!(column(&messages(&store.events()), "/context/control_id") == ids);
    lab.run(&["verify"]).ok();
}

#[test]
fn messages_are_acknowledged_while_a_fork_moves_its_backlog() {
    let mut store = Store::started();
    let mut lab = cloned_lab(&mut store);
    store.stop();
    lab.start();
    let mut link = lab.connect("hl7");
    store.start();
    let (mut next, mut during_move) = (BACKLOG + 1, 0);
    wait_until("the end of the move", || {
        let was_moving = is_moving(&lab);
        link.send_hl7(&next.to_string());
        next += 1;
        during_move += usize::from(was_moving && is_moving(&lab));
        during_move > 0 && !is_moving(&lab)
    });
    assert_all_stored_in_order(&lab, &store, next);
    assert_eq!(with_code(&store.events(), "AGENT_STREAM_FORKED").len(), 1);
}

#[test]
fn fork_goes_on_after_a_crash_and_after_damage_in_the_middle_of_its_move() {
    for is_damaged in [false, true] {
        let mut store = Store::started();
        let mut lab = cloned_lab(&mut store);
        lab.start();
        wait_until("the move", || is_moving(&lab));
        lab.kill();
        assert!(is_moving(&lab));
        lab.run(&["verify"]).ok();
        assert_eq!(messages(&lab.events()).len(), BACKLOG + 1);
        if is_damaged {
            let file =
                std::fs::File::options().write(true).open(lab.path("data/outbox.db")).unwrap();
            std::os::unix::fs::FileExt::write_all_at(&file, &[0x55; 100], 0).unwrap();
        }
        lab.start();
        assert_all_stored_in_order(&lab, &store, BACKLOG + 1);
    }
}

#[test]
fn payload_id_is_not_used_again_after_every_payload_was_pruned() {
    let (mut old, new) = (Store::started(), Store::started());
    let settings = |destination: String| {
        format!(
            "payloads = \"forward\"\n{}{destination}[outbox]\nkeep_payloads = \"1ms\"",
            listening("hl7")
        )
    };
    let mut lab = Lab::started(&settings(old.destination()));
    ["1", "2", "3"].into_iter().for_each(|id| lab.connect("hl7").send_hl7(id));
    wait_until("pruning", || lab.all_payloads().is_empty());
    old.stop();
    lab.stop();
    lab.start();
    lab.connect("hl7").send_hl7("4");
    lab.stop();
    let database = Connection::open(lab.path("data/outbox.db")).unwrap();
    assert_eq!(database.query_row("SELECT id FROM payloads", [], |row| row.get(0)), Ok(4));

    lab.configure(&settings(new.destination_at("new", &new.url)));
    lab.start();
    lab.wait_until_delivered();
    new.run(&["payload", &sha256(hl7_result("4"))]).ok();
}
