//! What the agent keeps on disk, and what it does when it cannot.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rusqlite::Connection;
use serde_json::json;

use crate::support::wire::{ACK, Analyzer, ENQ, NAK, astm_result, frames, hl7_result, mllp};
use crate::support::{
    Lab, Store, column, files, holds, listening, messages, run, sha256, wait_until, with_code,
};

fn hl7_and_astm() -> String {
    listening("hl7") + &listening("astm")
}

#[test]
fn every_event_says_where_it_happened() {
    let mut lab = Lab::started(&format!(
        "workstation = \"WS-7\"\n{}serial_number = \"SN-42\"",
        hl7_and_astm()
    ));
    lab.connect("hl7").send_hl7("1");
    lab.connect("astm").send_astm("S2");
    let devices = lab
        .messages_at_end()
        .into_iter()
        .map(|event| json!([event["device_id_type"], event["device_id"]]));
    assert_eq!(
        devices.collect::<Vec<_>>(),
        [json!(["ADDRESS", "127.0.0.1"]), json!(["SERIAL_NUMBER", "SN-42"])]
    );
    let events = lab.events();
    for event in &events {
        assert_eq!(
            (&event["site_id"], &event["workstation_id"]),
            (&json!("SITE-T"), &json!("WS-7"))
        );
        assert_eq!(event["machine_id"], events[0]["machine_id"]);
        for key in [
            "machine_id",
            "pc_name",
            "ip_address",
            "device_id_type",
            "device_id",
            "app_id",
            "session_id",
            "entity_id",
        ] {
            assert!(event[key].as_str().is_some_and(|text| !text.is_empty()), "{key} of {event}");
        }
    }
}

#[test]
fn starts_stops_crashes_and_changed_settings_are_events() {
    let mut lab = Lab::started(&listening("hl7"));
    lab.stop();
    lab.start();
    lab.kill();
    lab.configure(&format!(
        "# only a comment\npayloads = \"none\"\n{}charset = \"gbk\"",
        listening("hl7")
    ));
    lab.start();
    let events = lab.events();
    let expected = [
        "AGENT_STARTED",
        "AGENT_STOPPED",
        "AGENT_STARTED",
        "AGENT_STARTED",
        "AGENT_UNCLEAN_STOP_DETECTED",
        "AGENT_CONFIG_UPDATED",
    ];
    assert_eq!(column(&events, "/event"), expected);
    assert_eq!(events[4]["context"]["previous_session_id"], events[2]["session_id"]);
    let diff = json!([{ "field": "instrument.hl7.charset", "new_value": "gbk" }, { "field": "payloads", "new_value": "none" }]);
    assert_eq!((&events[5]["context"]["diff"], events[5].get("field")), (&diff, None));
}

#[test]
fn files_are_private_and_only_payloads_hold_patient_data() {
    let store = Store::started();
    let mut lab = Lab::started(&(hl7_and_astm() + &store.destination()));
    lab.connect("hl7").send_hl7("1");
    lab.connect("hl7").put(mllp("Okafor MRN778812"));
    lab.connect("astm").send_astm("MRN778812");
    lab.wait_for("INSTRUMENT_MESSAGE_INVALID", 1);
    for file in files(&lab.path("data")).iter().chain([&lab.path("data")]) {
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o077, 0, "{}", file.display());
    }
    lab.stop();
    let logs: Vec<_> = files(&lab.path("data/logs"))
        .iter()
        .map(|file| std::fs::read_to_string(file).unwrap())
        .collect();
    assert!(logs.concat().contains("is listening on"));
    let shown =
        [logs.concat(), std::fs::read_to_string(lab.path("agent.out")).unwrap(), lab.lines()]
            .concat();
    for secret in ["Okafor", "Adaeze", "MRN778812", "19840229", "\"7.125", "\"4.125", &store.token]
    {
        assert!(!shown.contains(secret), "{secret}");
    }
}

#[test]
fn pseudonyms_are_equal_where_the_key_is_shared() {
    let pseudonym = |settings: &str| {
        let mut lab = Lab::new(&format!("{settings}\n{}", listening("hl7")));
        std::fs::write(lab.path("site.key"), "one key for the whole site".replace(' ', "-"))
            .unwrap();
        lab.start();
        lab.connect("hl7").send_hl7("1");
        column(&lab.messages_at_end(), "/context/patient_refs/0")[0].to_owned()
    };
    let shared = "pseudonym_key_file = \"site.key\"";
    assert_eq!(pseudonym(shared), pseudonym(shared));
    assert_ne!(pseudonym(""), pseudonym(""));
}

#[test]
fn with_no_payloads_kept_only_their_hashes_touch_the_disk() {
    let mut lab = Lab::started(&format!("payloads = \"none\"\n{}", hl7_and_astm()));
    lab.connect("hl7").send_hl7("1");
    let mut link = lab.connect("astm");
    link.send_frames(&frames(&astm_result("S1")[..4]));
    lab.kill();
    assert!(
        !files(&lab.path("data")).iter().any(|file| holds(&std::fs::read(file).unwrap(), "Okafor"))
    );
    lab.start();
    lab.wait_for("INSTRUMENT_MESSAGE_INCOMPLETE", 1);
    assert_eq!(column(&lab.messages_at_end(), "/payload/sha256"), [sha256(hl7_result("1"))]);
    lab.run(&["payload", &sha256(hl7_result("1"))]).fails(1, "holds no payload");
}

#[test]
fn d5_second_agent_on_one_directory_refuses_to_start_and_says_why() {
    let lab = Lab::started(&listening("hl7"));
    lab.run(&["run"]).fails(1, "another labtap agent is already running");
    lab.connect("hl7").send_hl7("1");
    assert_eq!(with_code(&lab.events(), "AGENT_STARTED").len(), 1);
}

#[test]
fn d6_nothing_is_acknowledged_while_the_directory_is_gone_and_the_gap_is_an_event() {
    let lab = Lab::started(&hl7_and_astm());
    let (mut hl7, mut astm) = (lab.connect("hl7"), lab.connect("astm"));
    hl7.send_hl7("1");
    assert_eq!(astm.exchange([ENQ]), ACK);
    std::fs::rename(lab.path("data"), lab.path("elsewhere")).unwrap();
    hl7.put(mllp(hl7_result("2")));
    assert_eq!(hl7.ack(), "AR|2");
    assert_eq!(astm.exchange(&frames(&astm_result("S1"))[0]), NAK);

    std::fs::rename(lab.path("elsewhere"), lab.path("data")).unwrap();
    hl7.send_hl7("2");
    let gaps = lab.wait_for("AUDIT_WRITE_FAILED", 2);
    assert_eq!(
        (&gaps[1]["entity_id"], &gaps[1]["context"]["bytes"]),
        (&json!("hl7"), &json!(hl7_result("2").len()))
    );
    assert_eq!(column(&messages(&lab.events()), "/context/repeat_of"), ["", ""]);
    assert_eq!(lab.status()["healthy"], true);
}

#[test]
fn outbox_that_is_deleted_under_the_agent_goes_on_in_a_new_stream_with_nothing_lost() {
    let deletions: [&[&str]; 4] = [
        &["outbox.db", "outbox.db-wal", "outbox.db-shm"],
        &["outbox.db"],
        &["outbox.db-wal"],
        &[""],
    ];
    for names in deletions {
        let mut store = Store::started();
        store.stop();
        let mut lab = Lab::started(&(hl7_and_astm() + &store.destination()));
        let mut link = lab.connect("hl7");
        link.send_hl7("1");
        for name in names {
            run(Command::new("rm").arg("-r").arg(lab.path("data").join(name))).ok();
        }
        link.send_hl7("2");
        lab.run(&["run"]).fails(1, "another labtap agent is already running");
        assert_eq!(lab.status()["outbox"]["error"], json!(null));
        lab.kill();
        store.start();
        lab.start();
        lab.connect("hl7").send_hl7("3");
        lab.wait_until_delivered();

        let stored = messages(&store.events());
        assert_eq!(column(&stored, "/context/control_id"), ["1", "2", "3"], "{names:?}");
        assert_ne!(stored[0]["stream"], stored[1]["stream"]);
        assert_eq!(stored[0]["context"]["patient_refs"], stored[2]["context"]["patient_refs"]);
        assert_eq!(lab.payload(&stored[0]), hl7_result("1").as_bytes());
        assert_eq!(
            column(&with_code(&store.events(), "AUDIT_WRITE_FAILED"), "/context/cause"),
            ["deleted"]
        );
        lab.run(&["verify"]).ok();
    }
}

#[test]
fn d6_agent_does_not_start_on_a_directory_that_it_cannot_write() {
    let mut lab = Lab::started(&listening("hl7"));
    lab.stop();
    run(Command::new("chmod").args(["-R", "a+rX,a-w"]).arg(lab.path("data"))).ok();
    let mut agent = lab.command(&["run"]);
    // File permissions do not apply to root, so under root the agent runs as the user nobody.
    if rustix::process::geteuid().is_root() {
        use std::os::unix::process::CommandExt;
        std::fs::copy(agent.get_program(), lab.path("labtap")).unwrap();
        run(Command::new("chmod")
            .arg("a+rx")
            .args(["", "labtap", "labtap.toml"].map(|name| lab.path(name))))
        .ok();
        agent = Command::new("sh");
        agent.args([
            "-c",
            "until ./labtap --version; do sleep 1; done; exec ./labtap run --config labtap.toml",
        ]);
        agent.current_dir(lab.path("")).uid(65534).gid(65534);
    }
    run(&mut agent).fails(1, "outbox.db: Permission denied");
    run(Command::new("chmod").args(["-R", "u+w"]).arg(lab.path("data"))).ok();
}

#[test]
fn retention_removes_only_what_was_delivered_and_says_so() {
    let mut store = Store::started();
    let lab = Lab::started(
        &(hl7_and_astm()
            + &store.destination()
            + "[outbox]\nkeep_delivered = \"1ms\"\nkeep_payloads = \"1ms\""),
    );
    lab.connect("hl7").send_hl7("1");
    lab.wait_until_delivered();
    store.stop();
    lab.connect("hl7").send_hl7("2");
    wait_until("pruning", || column(&messages(&lab.events()), "/context/control_id") == ["2"]);
    lab.run(&["payload", &sha256(hl7_result("1"))]).fails(1, "holds no payload");
    lab.run(&["payload", &sha256(hl7_result("2"))]).ok();
    lab.run(&["verify"]).ok();
    store.start();
    lab.wait_until_delivered();
    let pruned = with_code(&store.events(), "AUDIT_OUTBOX_PRUNED");
    assert_eq!(
        pruned
            .iter()
            .map(|event| event["context"]["payloads"].as_u64().unwrap())
            .find(|count| *count > 0),
        Some(1)
    );
}

#[test]
fn quota_refuses_traffic_sooner_than_lose_any_and_takes_delivered_events_first() {
    let mut store = Store::started();
    store.stop();
    let lab = Lab::started(&(hl7_and_astm() + &store.destination() + "[outbox]\nquota = \"1MiB\""));
    let mut link = lab.connect("hl7");
    let mut is_accepted = |id: usize| {
        link.put(mllp(hl7_result(&id.to_string())));
        link.ack().starts_with("AA")
    };
    let accepted = (0..2000).take_while(|id| is_accepted(*id)).count();
    assert!(lab.wait_for_problem("quota")["outbox"]["used_bytes"].as_u64() < Some(1_100_000));
    assert_eq!(messages(&lab.events()).len(), accepted);

    store.start();
    lab.wait_until_delivered();
    wait_until("room", || is_accepted(accepted));
    assert_eq!(lab.wait_for("AUDIT_OUTBOX_PRUNED", 1)[0]["context"]["cause"], "quota");
    lab.wait_until_delivered();
    assert_eq!(messages(&store.events()).len(), accepted + 1);
    assert!(!with_code(&store.events(), "AUDIT_WRITE_FAILED").is_empty());
    // An `answer` link's payload is the only copy, so it is kept after its event is removed.
    lab.run(&["payload", &sha256(hl7_result("0"))]).ok();
    lab.run(&["verify"]).ok();
}

#[test]
fn quota_takes_the_oldest_payloads_once_they_are_forwarded() {
    let store = Store::started();
    let settings = hl7_and_astm() + &store.destination() + "[outbox]\nquota = \"1MiB\"";
    let lab = Lab::started(&format!("payloads = \"forward\"\n{settings}"));
    let message =
        |id: usize| hl7_result(&id.to_string()) + &format!("NTE|1||{}\r", "x".repeat(8000));
    let mut link = lab.connect("hl7");
    for id in 0..300 {
        wait_until("room", || {
            link.put(mllp(message(id)));
            link.ack().starts_with("AA")
        });
    }
    lab.run(&["payload", &sha256(message(0))]).fails(1, "holds no payload");
    assert_eq!(lab.run(&["payload", &sha256(message(299))]).ok().stdout, message(299));
    lab.run(&["verify"]).ok();
}

#[test]
fn verify_names_the_first_bad_event_or_payload() {
    let store = Store::started();
    for (change, finding) in [
        ("UPDATE events SET line = replace(line, 'S-2', 'S-9')", "seq 4 was altered"),
        ("DELETE FROM events WHERE position = 3", "seq 3 is missing"),
        ("DELETE FROM events WHERE position = 1", "seq 1 is missing"),
        ("DELETE FROM events WHERE position > 3", "from seq 4 on are missing"),
        ("UPDATE payloads SET bytes = replace(bytes, '141', '99')", "payload"),
    ] {
        let mut lab = Lab::started(&(hl7_and_astm() + &store.destination()));
        let mut link = lab.connect("hl7");
        ["1", "2"].into_iter().for_each(|id| link.send_hl7(id));
        lab.wait_until_delivered();
        lab.stop();
        lab.run(&["verify"]).ok();
        Connection::open(lab.path("data/outbox.db")).unwrap().execute(change, []).unwrap();
        lab.run(&["verify"]).fails(1, finding);
    }
}

#[test]
fn outbox_of_a_newer_format_is_refused_and_left_alone() {
    let mut lab = Lab::started("");
    lab.stop();
    Connection::open(lab.path("data/outbox.db"))
        .unwrap()
        .pragma_update(None, "user_version", 999)
        .unwrap();
    let before = std::fs::read(lab.path("data/outbox.db")).unwrap();
    lab.run(&["run"]).fails(1, "has format 999");
    lab.run(&["events"]).fails(1, "install the newer labtap");
    assert!(before == std::fs::read(lab.path("data/outbox.db")).unwrap());
}
