//! `[[folder]]`.

use std::fs;

use serde_json::Value;

use crate::support::wire::{astm_result, hl7_result};
use crate::support::{Lab, append, column, sha256, wait_for};

fn lab(more: &str) -> Lab {
    let settle = if more.contains("settle") { "" } else { "settle = \"100ms\"\n" };
    let lab = Lab::new(&format!(
        "[[folder]]\nid = \"plates\"\npath = \"out\"\npoll = \"20ms\"\n{settle}{more}"
    ));
    fs::create_dir_all(lab.path("out/2026")).unwrap();
    lab
}

fn start(lab: &mut Lab) {
    lab.start();
    lab.wait_until_watching("plates");
}

#[track_caller]
fn file_events(lab: &Lab, count: usize) -> Vec<Value> {
    let is_file = |event: &Value| event["event"].as_str().unwrap().starts_with("FILE_");
    wait_for("file events", || {
        Some(lab.events().into_iter().filter(is_file).collect::<Vec<_>>())
            .filter(|events| events.len() >= count)
    })
}

#[test]
fn creation_change_and_deletion_are_recorded_with_hashes_and_no_name() {
    let mut lab = lab("files = '*.csv'");
    let (old, file) = (lab.path("out/old.csv"), lab.path("out/2026/Okafor.CSV"));
    fs::write(old, "old").unwrap();
    start(&mut lab);
    file_events(&lab, 1);
    fs::write(lab.path("out/scratch.tmp"), "other").and(fs::write(&file, "A1,0.42")).unwrap();
    file_events(&lab, 2);
    fs::write(&file, "A1,0.99").unwrap();
    file_events(&lab, 3);
    fs::remove_file(&file).unwrap();
    let events = file_events(&lab, 4);
    assert_eq!(
        column(&events, "/event"),
        ["FILE_FOUND", "FILE_CREATED", "FILE_CHANGED", "FILE_DELETED"]
    );
    assert_eq!(
        column(&events, "/context/sha256"),
        ["old", "A1,0.42", "A1,0.99", "A1,0.99"].map(sha256)
    );
    assert_eq!(
        (&events[2]["previous_value"], &events[2]["context"]["name_ref"]),
        (&events[1]["context"]["sha256"], &events[1]["context"]["name_ref"])
    );
    assert!(lab.payload(&events[1]) == b"A1,0.42" && !lab.lines().contains("Okafor"));
}

#[test]
fn changes_made_while_stopped_are_found_even_with_size_and_time_put_back() {
    let mut lab = lab("show_names = true");
    start(&mut lab);
    ["kept", "altered", "removed"]
        .into_iter()
        .for_each(|name| fs::write(lab.path("out").join(name), "0.42").unwrap());
    file_events(&lab, 3);
    lab.kill();
    let (altered, before) =
        (lab.path("out/altered"), lab.path("out/altered").metadata().unwrap().modified().unwrap());
    fs::write(&altered, "0.99")
        .and_then(|()| fs::File::open(&altered)?.set_modified(before))
        .unwrap();
    fs::remove_file(lab.path("out/removed")).and(fs::write(lab.path("out/added"), "new")).unwrap();
    start(&mut lab);
    let tell = |event: &Value| {
        format!(
            "{} {} {}",
            event["event"], event["context"]["name"], event["context"]["while_stopped"]
        )
        .replace('"', "")
    };
    let mut told: Vec<_> = file_events(&lab, 6)[3..].iter().map(tell).collect();
    told.sort();
    assert_eq!(
        told,
        ["FILE_CHANGED altered true", "FILE_CREATED added true", "FILE_DELETED removed true"]
    );
}

#[test]
fn l5_file_still_being_written_gives_one_event_once_it_is_whole() {
    let mut lab = lab("settle = \"3s\"");
    start(&mut lab);
    for row in 0..50 {
        append(&lab.path("out/run.csv"), format!("{row}\n"));
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    assert_eq!(
        column(&file_events(&lab, 1), "/context/sha256"),
        [sha256(fs::read(lab.path("out/run.csv")).unwrap())]
    );
}

#[test]
fn hl7_and_astm_files_are_described_as_messages() {
    let mut lab = lab("");
    start(&mut lab);
    fs::write(lab.path("out/a.hl7"), format!("\u{feff}{}", hl7_result("1").replace('\r', "\r\n")))
        .unwrap();
    file_events(&lab, 1);
    fs::write(
        lab.path("out/b.txt"),
        [astm_result("S2"), astm_result("S3")].concat().concat().replace('\r', "\r\n").trim_end(),
    )
    .unwrap();
    let (results, files) = (lab.wait_for("INSTRUMENT_RESULT_RECEIVED", 3), file_events(&lab, 2));
    assert_eq!(column(&results, "/context/sample_ids/0"), ["S-1", "S2", "S3"]);
    assert_eq!(column(&results, "/tx_id")[..2], column(&files, "/tx_id"));
}

#[test]
fn folder_that_is_out_of_reach_deletes_nothing() {
    let mut lab = lab("");
    fs::write(lab.path("out/a"), "a").unwrap();
    start(&mut lab);
    file_events(&lab, 1);
    fs::rename(lab.path("out"), lab.path("away")).unwrap();
    lab.wait_for_problem("share is connected");
    fs::write(lab.path("away/b"), "b").and(fs::rename(lab.path("away"), lab.path("out"))).unwrap();
    assert_eq!(column(&file_events(&lab, 2), "/event"), ["FILE_FOUND", "FILE_CREATED"]);
}
