//! Instruments that speak neither HL7 nor ASTM.

use crate::support::relay::{both_ends, relay};
use crate::support::wire::{ACK, Analyzer};
use crate::support::{Lab, column, listening, sha256};

const RECEIVED: &str = "INSTRUMENT_MESSAGE_RECEIVED";

#[test]
fn with_no_settings_a_message_ends_at_a_pause_and_none_of_its_text_reaches_the_event() {
    let lab = Lab::started(&listening("raw"));
    let mut link = lab.connect("raw");
    link.put("Patient Okafor\r\nOsmolality 291\r\n");
    assert_eq!(lab.payload(&lab.wait_for(RECEIVED, 1)[0]), b"Patient Okafor\r\nOsmolality 291\r\n");
    assert!(!lab.lines().contains("Okafor"));
}

#[test]
fn framed_message_gets_the_fixed_reply_and_its_patterns() {
    let settings = "framing = { start = '<STX>', end = '<ETX>', trailer = 1 }\nreply = '<ACK>'\n\
                    patterns = { sample_id = 'ID=(\\w+)', operator = 'OP=(\\w+)', error = 'ERR=(\\w+)' }";
    let mut lab = Lab::started(&(listening("raw") + settings));
    let mut link = lab.connect("raw");
    assert_eq!(
        [link.exchange("\x02ID=T7 OP=kim 291\x03x"), link.exchange("\x02ID=T8 ERR=E12\x03y")],
        [ACK, ACK]
    );
    let events = lab.messages_at_end();
    assert_eq!(column(&events, "/event"), [RECEIVED, "INSTRUMENT_ERROR_REPORTED"]);
    assert_eq!(column(&events, "/context/sample_ids/0"), ["T7", "T8"]);
    assert_eq!(
        (column(&events, "/context/operator")[0], column(&events, "/context/error_codes/0")[1]),
        ("kim", "E12")
    );
    assert_eq!(events[0]["payload"]["sha256"], sha256("ID=T7 OP=kim 291"));
}

#[test]
fn balance_behind_a_relay_gives_a_message_for_each_line_in_each_direction() {
    let (mut lab, lis) = relay("raw", "framing = { lines = true }");
    let (mut balance, mut lis) = both_ends(&lab, "raw", &lis);
    lis.pass(&mut balance, "SI\r\n");
    balance.pass(&mut lis, "S S 12.50 g\r\n");
    let events = lab.messages_at_end();
    assert_eq!(column(&events, "/event"), ["INSTRUMENT_MESSAGE_SENT", RECEIVED]);
    assert!(!lab.lines().contains("UNANSWERED"));
}
