//! ASTM links in `answer` mode. A number in a test's name is a field case in docs/testing.md.

use rustix::termios::{ControlModes, InputModes};

use crate::support::wire::{ACK, Analyzer, ENQ, EOT, ETB, ETX, NAK, astm_result, frame, frames};
use crate::support::{Lab, Pty, column, instrument, listening, sha256, with_code};

const RESULT: &str = "INSTRUMENT_RESULT_RECEIVED";
const INCOMPLETE: &str = "INSTRUMENT_MESSAGE_INCOMPLETE";

fn lab() -> Lab {
    Lab::started(&listening("astm"))
}

fn serial_lab(settings: &str) -> (Lab, Pty) {
    let mut lab = Lab::new("");
    lab.configure(&instrument("astm", &format!("serial = {:?}{settings}", lab.path("tty"))));
    let line = Pty::plug_in(&lab.path("tty"));
    lab.start();
    lab.wait_for("LINK_OPENED", 1);
    (lab, line)
}

fn hash_of_result(sample: &str) -> String {
    sha256(astm_result(sample).concat())
}

#[test]
fn a1_checksum_is_over_bytes_not_decoded_text() {
    let mut lab = lab();
    let text = b"H|\\^&\rO|1|S\xc91\rR|1|^^^MTB|NON D\xc9TECT\xc9\rL|1\r";
    lab.connect("astm").send_frames(&[frame(1, text, ETX)]);
    let events = lab.messages_at_end();
    assert_eq!(column(&events, "/context/sample_ids/0"), ["SÉ1"]);
    assert_eq!(lab.payload(&events[0]), text);
}

#[test]
fn a2_split_frames_and_joined_controls_are_as_if_sent_singly() {
    let mut lab = lab();
    let mut link = lab.connect("astm");
    for (opening, sample) in [(&[ENQ][..], "S1"), (&[EOT, ENQ], "S2")] {
        assert_eq!(link.exchange(opening), ACK);
        for frame in frames(&astm_result(sample)) {
            frame.chunks(3).for_each(|piece| link.put(piece));
            assert_eq!(link.take_bytes(1), [ACK]);
        }
    }
    assert_eq!(column(&lab.messages_at_end(), "/payload/sha256"), ["S1", "S2"].map(hash_of_result));
}

#[test]
fn a3_resent_frame_is_acknowledged_but_stored_once() {
    let mut lab = lab();
    let twice: Vec<_> =
        frames(&astm_result("S1")).into_iter().flat_map(|frame| [frame.clone(), frame]).collect();
    lab.connect("astm").send_frames(&twice);
    assert_eq!(column(&lab.messages_at_end(), "/payload/sha256"), [hash_of_result("S1")]);
}

#[test]
fn a4_damaged_frame_is_refused_and_its_resend_is_the_one_stored() {
    let mut lab = lab();
    let (mut link, text) = (lab.connect("astm"), astm_result("S1").concat());
    let (first, second) = (frame(1, &text[..60], ETB), frame(2, &text[60..], ETX));
    let mut damaged = first.clone();
    damaged[30] ^= 1;
    assert_eq!(
        [vec![ENQ], damaged, first, second].map(|bytes| link.exchange(bytes)),
        [ACK, NAK, ACK, ACK]
    );
    assert_eq!(column(&lab.messages_at_end(), "/payload/sha256"), [sha256(text)]);
}

#[test]
fn a5_message_is_complete_at_its_l_record_with_no_eot() {
    let mut lab = lab();
    lab.connect("astm").send_frames(&frames(&astm_result("S1")));
    lab.wait_for("LINK_CLOSED", 1);
    assert_eq!(column(&lab.messages_at_end(), "/event"), [RESULT]);
}

#[test]
fn a6_close_silence_enq_or_crash_before_l_keeps_the_acknowledged_records() {
    let mut lab = Lab::started(
        &(listening("astm")
            + &listening("astm").replace("id = \"astm", "id = \"hasty")
            + "receive_timeout = \"1s\""),
    );
    let begin = |lab: &Lab, id, sample| {
        let mut link = lab.connect(id);
        link.send_frames(&frames(&astm_result(sample)[..4]));
        link
    };
    begin(&lab, "astm", "S1").put(b"\x025L|");
    lab.wait_for(INCOMPLETE, 1);
    let _silent = begin(&lab, "hasty", "S2");
    lab.wait_for(INCOMPLETE, 2);
    assert_eq!(begin(&lab, "astm", "S3").exchange([ENQ]), ACK);
    let _open = begin(&lab, "astm", "S4");
    lab.kill();
    lab.start();
    lab.stop();
    lab.start();

    let events = lab.messages_at_end();
    assert_eq!(column(&events, "/event"), [INCOMPLETE; 4]);
    assert_eq!(
        column(&events, "/context/cause"),
        ["closed", "silence", "restarted", "agent_stopped"]
    );
    for (event, sample) in events.iter().zip(["S1", "S2", "S3", "S4"]) {
        assert_eq!(lab.payload(event), astm_result(sample)[..4].concat().as_bytes());
        assert_eq!(
            (&event["context"]["sample_ids"][0], &event["device_id"]),
            (&sample.into(), &"127.0.0.1".into())
        );
    }
}

#[test]
fn a7_keep_alives_and_a_frames_tail_give_no_message_event() {
    let mut lab = lab();
    let mut link = lab.connect("astm");
    assert_eq!(link.exchange([ENQ]), ACK);
    link.put([EOT, EOT]);
    link.put(&frames(&astm_result("S0"))[3][9..]);
    link.send_astm("S1");
    assert_eq!(column(&lab.messages_at_end(), "/event"), [RESULT]);
    assert_eq!(with_code(&lab.events(), "LINK_NOISE_SKIPPED").len(), 1);
}

#[test]
fn a8_lower_case_checksum_and_missing_cr_lf_are_accepted() {
    let mut lab = lab();
    let sloppy = |mut frame: Vec<u8>| {
        frame.truncate(frame.len() - 2);
        frame.last_chunk_mut::<2>().unwrap().make_ascii_lowercase();
        frame
    };
    let frames: Vec<_> = frames(&astm_result("S1")).into_iter().map(sloppy).collect();
    assert!(
        frames.iter().any(|frame| frame
            .last_chunk::<2>()
            .unwrap()
            .iter()
            .any(u8::is_ascii_lowercase))
    );
    lab.connect("astm").send_frames(&frames);
    assert_eq!(column(&lab.messages_at_end(), "/payload/sha256"), [hash_of_result("S1")]);
}

#[test]
fn a9_bare_records_make_complete_messages() {
    let lab = lab();
    let mut link = lab.connect("astm");
    link.put([astm_result("S1"), astm_result("S2")].concat().concat());
    assert_eq!(
        column(&lab.wait_for(RESULT, 2), "/payload/sha256"),
        ["S1", "S2"].map(hash_of_result)
    );
}

#[test]
fn a10_two_instruments_on_one_listener_do_not_mix() {
    let mut lab = lab();
    let mut links = ["S1", "S2"].map(|sample| (lab.connect("astm"), frames(&astm_result(sample))));
    links.iter_mut().for_each(|(link, _)| assert_eq!(link.exchange([ENQ]), ACK));
    for index in 0..5 {
        links.iter_mut().for_each(|(link, frames)| assert_eq!(link.exchange(&frames[index]), ACK));
    }
    assert_eq!(column(&lab.messages_at_end(), "/payload/sha256"), ["S1", "S2"].map(hash_of_result));
}

#[test]
fn a11_wrong_baud_rate_is_kept_with_one_warning_that_names_it() {
    let (mut lab, mut line) = serial_lab("");
    let garble = b"\xf8\x80\xfe\xe0\x00\x98\xe6".repeat(200);
    line.put(&garble);
    lab.wait_for("INSTRUMENT_MESSAGE_INVALID", 1);
    let events = lab.messages_at_end();
    assert_eq!(column(&events, "/severity"), ["WARNING"]);
    assert!(column(&events, "/reason")[0].contains("baud rate"));
    assert_eq!(lab.payload(&events[0]), garble);
}

#[test]
fn a12_capture_resumes_when_an_unplugged_device_returns() {
    let (lab, mut line) = serial_lab("");
    line.send_astm("S1");
    // Once the pty is closed, another test may get its number.
    std::fs::remove_file(lab.path("tty")).unwrap();
    drop(line);
    assert_eq!(lab.wait_for("LINK_CLOSED", 1)[0]["context"]["cause"], "unplugged");
    lab.wait_for_problem("cannot open");
    lab.daemon().wait_until_idle();

    let mut line = Pty::plug_in(&lab.path("tty"));
    lab.wait_for("LINK_OPENED", 2);
    line.send_astm("S2");
    assert_eq!(column(&lab.wait_for(RESULT, 2), "/context/sample_ids/0"), ["S1", "S2"]);
}

#[test]
fn a13_frames_around_other_text_are_acknowledged_and_kept() {
    let lab = lab();
    let mut link = lab.connect("astm");
    link.send_frames(&[frame(1, "D1U 0042 ", ETB), frame(2, "Na 141", ETX)]);
    link.put([EOT]);
    assert_eq!(lab.payload(&lab.wait_for("INSTRUMENT_MESSAGE_INVALID", 1)[0]), b"D1U 0042 Na 141");
}

#[test]
fn query_over_a_serial_line_hears_that_there_is_no_information() {
    let (_lab, mut line) = serial_lab("");
    line.send_frames(&[frame(1, "H|\\^&\rQ|1|^S1||ALL||||||||O\rL|1|N\r", ETX)]);
    line.put([EOT]);
    let answer = line.receive_astm();
    assert!(answer.starts_with("H|\\^&|") && answer.ends_with("\rL|1|I\r"), "{answer:?}");
}

/// A pty has no data bits or parity, so this test cannot check those two settings.
#[test]
fn serial_settings_reach_the_port() {
    let (_lab, mut line) = serial_lab(
        ", baud = 19200, data_bits = 7, parity = \"even\", stop_bits = 2, flow_control = \"software\"",
    );
    let settings = line.settings();
    assert_eq!(settings.output_speed(), 19200);
    assert!(
        settings.control_modes.contains(ControlModes::CSTOPB)
            && settings.input_modes.contains(InputModes::IXON)
    );
    line.send_astm("S1");
}
