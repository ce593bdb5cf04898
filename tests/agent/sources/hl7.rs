//! HL7 links in `answer` mode. A number in a test's name is a field case in docs/testing.md.

use std::io::Read;
use std::process::Command;

use serde_json::json;

use crate::support::wire::{self, Analyzer, hl7_result, mllp};
use crate::support::{Lab, column, instrument, listening, run, sha256};

const RESULT: &str = "INSTRUMENT_RESULT_RECEIVED";

fn lab() -> Lab {
    Lab::started(&listening("hl7"))
}

#[test]
fn h1_large_message_in_pieces_and_small_one_byte_by_byte_each_get_one_ack() {
    let mut lab = lab();
    let (mut link, large) =
        (lab.connect("hl7"), format!("{}OBX|3|ED|IMG||{}\r", hl7_result("1"), "A".repeat(300_000)));
    mllp(&large).chunks(16_000).for_each(|piece| link.put(piece));
    assert_eq!(link.ack(), "AA|1");
    mllp(hl7_result("2")).chunks(1).for_each(|piece| link.put(piece));
    assert_eq!(link.ack(), "AA|2");
    let events = lab.messages_at_end();
    assert_eq!(column(&events, "/payload/sha256"), [sha256(&large), sha256(hl7_result("2"))]);
    assert_eq!(link.read(&mut [0]).unwrap(), 0);
}

#[test]
fn h2_frames_in_one_write_are_answered_in_order_whatever_lies_between() {
    let mut lab = lab();
    let mut link = lab.connect("hl7");
    let frames = [
        mllp(hl7_result("1")),
        mllp(hl7_result("2")),
        vec![0, 0],
        mllp(hl7_result("3")),
        b"\n\x02".into(),
        mllp(hl7_result("4")),
    ];
    link.put(frames.concat());
    assert_eq!([link.ack(), link.ack(), link.ack(), link.ack()], ["AA|1", "AA|2", "AA|3", "AA|4"]);
    assert_eq!(column(&lab.messages_at_end(), "/context/control_id"), ["1", "2", "3", "4"]);
}

#[test]
fn h3_frame_ends_at_1c_whether_its_0d_is_late_or_missing() {
    let mut lab = lab();
    let mut link = lab.connect("hl7");
    for (before, id) in [("", "1"), ("\r", "2"), ("", "3")] {
        link.put(format!("{before}\x0b{}\x1c", hl7_result(id)));
        assert_eq!(link.ack(), format!("AA|{id}"));
    }
    assert_eq!(column(&lab.messages_at_end(), "/event"), [RESULT; 3]);
}

#[test]
fn h4_frame_cut_by_a_close_is_kept_as_incomplete() {
    let lab = lab();
    lab.connect("hl7").put(format!("\x0b{}", hl7_result("1")));
    let event = &lab.wait_for("INSTRUMENT_MESSAGE_INCOMPLETE", 1)[0];
    assert_eq!(lab.payload(event), hl7_result("1").as_bytes());
}

#[test]
fn h5_text_is_decoded_whatever_the_sender_declares() {
    let mut lab = lab();
    let mut link = lab.connect("hl7");
    for (charset, text) in [
        ("", &b"M\xfcller"[..]),
        ("UNICODE UTF-8", "Müller".as_bytes()),
        ("", r"张三\S\x".as_bytes()),
    ] {
        let header = format!("MSH|^~\\&|A||||1||ORU^R01|1|P|2.5||||||{charset}\r");
        link.put(mllp([header.as_bytes(), b"PID|1||||", text, b"\r"].concat()));
        link.put(mllp([header.as_bytes(), b"OBR|1||", text, b"\r"].concat()));
        assert_eq!([link.ack(), link.ack()], ["AA|1", "AA|1"]);
    }
    assert_eq!(
        column(&lab.messages_at_end(), "/context/sample_ids/0"),
        ["", "Müller", "", "Müller", "", "张三^x"]
    );
}

#[test]
fn h6_message_sent_again_is_kept_and_names_its_first_event_even_after_a_restart() {
    let mut lab = lab();
    lab.connect("hl7").put(mllp(hl7_result("1")));
    lab.wait_for(RESULT, 1);
    lab.connect("hl7").send_hl7("1");
    lab.kill();
    lab.start();
    lab.connect("hl7").send_hl7("1");
    let events = lab.messages_at_end();
    let first = events[0]["id"].as_str().unwrap();
    assert_eq!(column(&events, "/context/repeat_of"), ["", first, first]);
}

#[test]
fn h7_different_messages_with_one_control_id_are_not_repeats() {
    let mut lab = lab();
    let mut link = lab.connect("hl7");
    link.send_hl7("1");
    link.put(mllp(hl7_result("1").replace("141", "142")));
    assert_eq!(link.ack(), "AA|1");
    assert_eq!(column(&lab.messages_at_end(), "/context/repeat_of"), ["", ""]);
}

#[test]
fn h8_frames_that_are_not_hl7_are_kept_and_the_next_gets_its_own_ack() {
    let mut lab = lab();
    let mut link = lab.connect("hl7");
    link.put([mllp(""), mllp("GET / HTTP/1.1")].concat());
    link.send_hl7("2");
    let events = lab.messages_at_end();
    assert_eq!(
        column(&events, "/event"),
        ["INSTRUMENT_MESSAGE_INVALID", "INSTRUMENT_MESSAGE_INVALID", RESULT]
    );
    assert_eq!(
        (lab.payload(&events[0]), lab.payload(&events[1])),
        (vec![], b"GET / HTTP/1.1".into())
    );
}

#[test]
fn h9_odd_delimiters_empty_segments_and_blank_lines_hide_nothing() {
    let mut lab = lab();
    let mut link = lab.connect("hl7");
    for delimiters in ["^~&", "^~\\&#"] {
        link.put(mllp(format!(
            "MSH|{delimiters}|A||||1||ORU^R01|9|P|2.7\rPV1\r\rSPM|1|S9&LAB\n\nOBX|1|NM|K||4\r"
        )));
        assert_eq!(link.ack(), "AA|9");
    }
    for event in lab.messages_at_end() {
        assert_eq!(
            (&event["context"]["sample_ids"], &event["context"]["test_codes"]),
            (&json!(["S9"]), &json!(["K"]))
        );
    }
}

#[test]
fn h10_analyzer_is_served_when_idle_sockets_fill_the_listener() {
    let lab = lab();
    let address = lab.address("hl7");
    let mut idle: Vec<_> = (0..256).map(|_| wire::connect(&address)).collect();
    wire::connect(&address).send_hl7("1");
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0);
    idle[1].send_hl7("2");
}

#[test]
fn h11_analyzer_that_is_the_server_is_connected_to_again_after_it_restarts() {
    let (listener, address) = wire::listen();
    let lab = Lab::started(&instrument("hl7", &format!("connect = \"{address}\"")));
    wire::accept(&listener).send_hl7("1");
    drop(listener);
    lab.wait_for_problem("cannot connect to");
    let listener = wire::listen_again(&address);
    let mut link = wire::accept(&listener);
    link.send_hl7("2");
    assert_eq!(lab.status()["healthy"], true);
    assert!(!lab.wait_for("LINK_FAILED", 1).is_empty());
    assert_eq!(column(&lab.wait_for(RESULT, 2), "/device_id"), [&address, &address]);
}

#[test]
fn h12_closed_peer_leaves_no_busy_loop() {
    let lab = lab();
    lab.connect("hl7").send_hl7("1");
    lab.wait_for("LINK_CLOSED", 1);
    lab.daemon().wait_until_idle();
    assert_eq!(lab.link("hl7")["connections"], 0);
}

#[test]
fn link_that_cannot_open_leaves_the_others_running_and_is_retried() {
    let (squatter, address) = wire::listen();
    let lab =
        Lab::started(&(instrument("astm", &format!("listen = \"{address}\"")) + &listening("hl7")));
    lab.wait_for_problem("stop the program that has this port");
    lab.connect("hl7").send_hl7("1");
    drop(squatter);
    crate::support::wait_until("the link to recover", || lab.status()["healthy"] == true);
    lab.connect("astm").send_astm("S1");
}

#[test]
#[ignore = "needs python-hl7's mllp_send on the PATH"]
fn python_hl7_works_as_a_client() {
    let mut lab = lab();
    let (file, address) = (lab.path("results.hl7"), lab.address("hl7"));
    std::fs::write(&file, hl7_result("1") + &hl7_result("2")).unwrap();
    let (host, port) = address.split_once(':').unwrap();
    let sent = run(Command::new("mllp_send")
        .args(["--loose", "--port", port, "--file"])
        .arg(file)
        .arg(host))
    .ok();
    assert!(
        sent.stdout.contains("MSA|AA|1") && sent.stdout.contains("MSA|AA|2"),
        "{}",
        sent.stdout
    );
    assert_eq!(column(&lab.messages_at_end(), "/context/sample_ids/0"), ["S-1", "S-2"]);
}
