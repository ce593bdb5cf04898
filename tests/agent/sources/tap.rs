//! `tap` mode.

use crate::support::wire::{
    self, ACK, Analyzer, ENQ, EOT, NAK, astm_result, frames, hl7_ack, hl7_result, mllp,
};
use crate::support::{Lab, Pty, between, column, listening, sha256};

const RESULT: &str = "INSTRUMENT_RESULT_RECEIVED";

#[test]
fn one_sided_tap_records_without_a_word_or_a_verdict() {
    let tap = |protocol| listening(protocol).replace("answer", "tap") + "reply_timeout = \"1ms\"\n";
    let mut lab = Lab::started(&(tap("hl7") + &tap("astm")));
    let (mut hl7, mut astm) = (lab.connect("hl7"), lab.connect("astm"));
    hl7.put([&mllp(hl7_result("0"))[150..], &mllp(hl7_result("1"))].concat());
    astm.put([vec![ENQ], frames(&astm_result("S2")).concat(), vec![EOT]].concat());
    lab.wait_for(RESULT, 2);
    assert_eq!(lab.messages_at_end().len(), 2);
    assert!(hl7.is_closed() && astm.is_closed());
    assert!(!lab.lines().contains("INSTRUMENT_MESSAGE_"));
}

#[test]
fn mirrored_streams_give_verdicts_whichever_is_read_first() {
    let any_port = "listen = \"127.0.0.1:0\"";
    let mut lab = Lab::started(&between("tap", "hl7", any_port, any_port));
    let (mut analyzer, mut lis) = (lab.connect("hl7"), wire::connect(&lab.other_address("hl7")));
    lab.wait_for("LINK_OPENED", 2);
    for id in ["1", "2", "3"] {
        analyzer.put(mllp(hl7_result(id)));
        lis.put(hl7_ack("AA", id));
    }
    let verdicts = lab.wait_for("INSTRUMENT_MESSAGE_ACCEPTED", 3);
    assert_eq!(column(&verdicts, "/tx_id"), column(&lab.messages_at_end(), "/tx_id"));
    assert!(analyzer.is_closed() && lis.is_closed());
}

#[test]
fn y_cable_is_picked_up_in_mid_conversation() {
    let mut lab = Lab::new("");
    let [link, lis] = ["link", "lis"].map(|name| format!("serial = {:?}", lab.path(name)));
    lab.configure(&between("tap", "astm", &link, &lis));
    let [mut analyzer, mut lis] = ["link", "lis"].map(|name| Pty::plug_in(&lab.path(name)));
    lab.start();
    lab.wait_for("LINK_OPENED", 2);
    let mut play = |pieces: &[Vec<u8>], last_reply: u8| {
        for (index, piece) in pieces.iter().enumerate() {
            analyzer.put(piece);
            lis.put([if index + 1 == pieces.len() { last_reply } else { ACK }]);
        }
        analyzer.put([EOT]);
    };
    let late = frames(&astm_result("S1"));
    play(&[&[late[1][9..].to_vec()], &late[2..]].concat(), ACK);
    assert_eq!(
        lab.wait_for("INSTRUMENT_MESSAGE_INCOMPLETE", 1)[0]["context"]["cause"],
        "no_header"
    );
    // Pause as an analyzer does between samples. Without the pause, a reply could belong to either
    // one.
    std::thread::sleep(std::time::Duration::from_secs(1));
    play(&[vec![vec![ENQ]], frames(&astm_result("S2"))].concat(), NAK);
    let (rejected, result) =
        (&lab.wait_for("INSTRUMENT_MESSAGE_REJECTED", 1)[0], &lab.wait_for(RESULT, 1)[0]);
    assert_eq!(
        (&rejected["tx_id"], &result["payload"]["sha256"]),
        (&result["tx_id"], &sha256(astm_result("S2").concat()).into())
    );
}
