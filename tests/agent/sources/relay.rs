//! `relay` mode, between an analyzer and an LIS that the tests play.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::support::relay::{ANY_PORT, both_ends, exchange, relay};
use crate::support::wire::{
    self, ACK, Analyzer, ENQ, EOT, NAK, astm_result, frames, hl7_ack, hl7_result, mllp,
};
use crate::support::{Daemon, Lab, Pty, between, column, messages, run, wait_until, with_code};

const RESULT: &str = "INSTRUMENT_RESULT_RECEIVED";
const ACCEPTED: &str = "INSTRUMENT_MESSAGE_ACCEPTED";
trait End: Read + Write {}

impl<T: Read + Write> End for T {}

#[test]
fn any_bytes_splits_and_timing_leave_as_they_entered() {
    let words: [&[u8]; 9] = [
        &mllp(hl7_result("1")),
        &hl7_ack("AA", "1"),
        &frames(&astm_result("S1")).concat(),
        &[ENQ],
        &[ACK],
        &[NAK],
        &[EOT],
        b"\x0b",
        b"H|\\^&\r",
    ];
    let babble = |mut socket: &TcpStream, mut random: fastrand::Rng| {
        let mut said = Vec::<u8>::new();
        for _ in 0..random.usize(0..30) {
            let longest = if random.u8(..20) == 0 { 100_000 } else { 40 };
            let noise: Vec<u8> = (0..random.usize(..longest)).map(|_| random.u8(..)).collect();
            let word = if random.bool() { &noise[..] } else { words[random.usize(..words.len())] };
            word.chunks(random.usize(1..=word.len().max(1)).max(word.len() / 50))
                .for_each(|piece| socket.put(piece));
            said.extend(word);
            std::thread::sleep(Duration::from_micros(random.choice([0, 0, 0, 200, 3000]).unwrap()));
        }
        socket.shutdown(Shutdown::Write).unwrap();
        said
    };
    let hear = |mut socket: &TcpStream| {
        let mut heard = Vec::new();
        socket.read_to_end(&mut heard).map(|_| heard).unwrap()
    };
    for protocol in ["hl7", "astm", "raw"] {
        let (lab, lis) = relay(protocol, "");
        let address = lab.address(protocol);
        for seed in 0..25 {
            let (analyzer, lis) = (&wire::connect(&address), &wire::accept(&lis));
            std::thread::scope(|scope| {
                let said = [(analyzer, 0), (lis, 1000)].map(|(end, base)| {
                    scope.spawn(move || babble(end, fastrand::Rng::with_seed(base + seed)))
                });
                let heard = [lis, analyzer].map(|end| scope.spawn(move || hear(end)));
                for (said, heard) in said.into_iter().zip(heard) {
                    assert!(
                        said.join().unwrap() == heard.join().unwrap(),
                        "{protocol}, seed {seed}"
                    );
                }
            });
        }
        lab.run(&["verify"]).ok();
    }
}

#[test]
fn every_pairing_of_listen_connect_and_serial_carries_a_result_and_its_verdict() {
    let kinds = ["listen", "connect", "serial"];
    for sides in kinds.into_iter().flat_map(|link| kinds.map(|lis| [link, lis])) {
        let mut lab = Lab::new("");
        let servers = [wire::listen(), wire::listen()];
        let [link, lis] = [0, 1].map(|side| match sides[side] {
            "listen" => ANY_PORT.into(),
            "connect" => format!("connect = \"{}\"", servers[side].1),
            _ => format!("serial = {:?}", lab.path(&side.to_string())),
        });
        lab.configure(&between("relay", "hl7", &link, &lis));
        let mut ends: [Option<Box<dyn End>>; 2] = [None, None];
        let mut open = |kind, end: &dyn Fn(usize) -> Box<dyn End>| {
            [1, 0]
                .into_iter()
                .filter(|side| sides[*side] == kind)
                .for_each(|side| ends[side] = Some(end(side)));
        };
        open("serial", &|side| Box::new(Pty::plug_in(&lab.path(&side.to_string()))));
        lab.start();
        open("listen", &|side| {
            Box::new(wire::connect(&if side == 0 {
                lab.address("hl7")
            } else {
                lab.other_address("hl7")
            }))
        });
        open("connect", &|side| Box::new(wire::accept(&servers[side].0)));
        lab.wait_for("LINK_OPENED", 2);
        let [mut analyzer, mut lis] = ends.map(Option::unwrap);
        exchange(&mut *analyzer, &mut *lis, "1");
        assert_eq!(
            lab.wait_for(ACCEPTED, 1)[0]["tx_id"],
            lab.wait_for(RESULT, 1)[0]["tx_id"],
            "{sides:?}"
        );
    }
}

#[test]
fn half_close_passes_and_the_reply_still_arrives() {
    let (lab, lis) = relay("hl7", "");
    let (mut analyzer, mut lis) = both_ends(&lab, "hl7", &lis);
    analyzer.pass(&mut lis, mllp(hl7_result("1")));
    analyzer.shutdown(Shutdown::Write).unwrap();
    assert!(lis.is_closed());
    lis.pass(&mut analyzer, hl7_ack("AA", "1"));
    drop(lis);
    assert!(analyzer.is_closed());
    lab.wait_for(ACCEPTED, 1);
    lab.wait_for("LINK_CLOSED", 2);
    lab.daemon().wait_until_idle();
}

#[test]
fn h13_late_reply_goes_to_its_own_message() {
    let (mut lab, lis) = relay("hl7", "reply_timeout = \"1h\"");
    let (mut analyzer, mut lis) = both_ends(&lab, "hl7", &lis);
    ["1", "2", "3"].into_iter().for_each(|id| analyzer.pass(&mut lis, mllp(hl7_result(id))));
    lis.pass(&mut analyzer, [hl7_ack("AE", "2"), hl7_ack("AA", "1")].concat());
    let sent = lab.messages_at_end();
    let verdicts = ["ACCEPTED", "REJECTED", "UNANSWERED"]
        .map(|verdict| lab.wait_for(&format!("INSTRUMENT_MESSAGE_{verdict}"), 1).remove(0));
    assert_eq!(column(&verdicts, "/tx_id"), column(&sent, "/tx_id"));
    assert_eq!(column(&verdicts, "/context/reply_code"), ["AA", "AE", ""]);
    assert!(verdicts[0]["context"]["reply_ms"].is_number());
}

#[test]
fn astm_query_and_order_are_followed_in_both_directions() {
    let (mut lab, lis) = relay("astm", "");
    let (mut analyzer, mut lis) = both_ends(&lab, "astm", &lis);
    let transmit = |from: &mut TcpStream, to: &mut TcpStream, record: &str| {
        for piece in
            [vec![vec![ENQ]], frames(&["H|\\^&\r", record, "L|1|N\r"].map(Into::into))].concat()
        {
            for reply in if piece == [ENQ] { &[ACK][..] } else { &[NAK, ACK] } {
                from.pass(to, &piece);
                to.pass(from, [*reply]);
            }
        }
        from.pass(to, [EOT]);
    };
    transmit(&mut analyzer, &mut lis, "Q|1|^S7\r");
    transmit(&mut lis, &mut analyzer, "O|1|S7||^^^K\r");
    let sent = lab.messages_at_end();
    assert_eq!(column(&sent, "/event"), ["INSTRUMENT_QUERY_RECEIVED", "INSTRUMENT_MESSAGE_SENT"]);
    assert_eq!(
        (column(&sent, "/context/direction"), column(&sent, "/context/sample_ids/0")),
        (vec!["INBOUND", "OUTBOUND"], vec!["S7"; 2])
    );
    assert_eq!(column(&with_code(&lab.events(), ACCEPTED), "/tx_id"), column(&sent, "/tx_id"));
}

#[test]
fn whatever_the_instrument_saw_acknowledged_is_on_disk_or_was_held_for_the_limit() {
    let (mut lab, lis) = relay("astm", "");
    let (mut analyzer, mut lis) = both_ends(&lab, "astm", &lis);
    let database = rusqlite::Connection::open(lab.path("data/outbox.db")).unwrap();
    let stored = "SELECT (SELECT total(length(text)) FROM held) + (SELECT total(length(bytes)) FROM payloads)";
    let mut acknowledged = 0;
    let mut last_stored = Instant::now();
    for (records, count) in
        (0..20).map(|number| (astm_result(&format!("S{number}")), if number < 19 { 5 } else { 4 }))
    {
        analyzer.pass(&mut lis, [EOT, ENQ]);
        lis.pass(&mut analyzer, [ACK]);
        for (frame, record) in frames(&records).into_iter().zip(&records).take(count) {
            analyzer.pass(&mut lis, frame);
            lis.pass(&mut analyzer, [ACK]);
            acknowledged += record.len();
            let stored: f64 = database.query_row(stored, [], |row| row.get(0)).unwrap();
            if stored as usize == acknowledged {
                last_stored = Instant::now();
            }
            assert!(
                stored as usize == acknowledged
                    || last_stored.elapsed() >= Duration::from_millis(240)
            );
        }
    }
    lab.kill();
    lab.start();
    assert_eq!(
        lab.wait_for("INSTRUMENT_MESSAGE_INCOMPLETE", 1)[0]["context"]["sample_ids"],
        json!(["S19"])
    );
}

#[test]
fn lis_that_is_down_is_seen_to_be_and_one_that_restarts_is_used_again() {
    let (lab, listener) = relay("hl7", "");
    let address = listener.local_addr().unwrap().to_string();
    let (mut analyzer, mut lis) = both_ends(&lab, "hl7", &listener);
    exchange(&mut analyzer, &mut lis, "1");
    drop((lis, listener));
    assert!(analyzer.is_closed());
    drop(analyzer);

    wait_until("a message to be caught on its way", || {
        let mut analyzer = lab.connect("hl7");
        let _ = analyzer.write_all(&mllp(hl7_result("2")));
        assert!(analyzer.is_closed());
        !with_code(&lab.events(), "INSTRUMENT_MESSAGE_UNANSWERED").is_empty()
    });
    assert_eq!(lab.wait_for("LINK_FAILED", 1)[0]["context"]["side"], "lis");
    lab.wait_for_problem("(lis side) cannot connect");

    let (mut analyzer, mut lis) = both_ends(&lab, "hl7", &wire::listen_again(&address));
    exchange(&mut analyzer, &mut lis, "2");
    assert_eq!(lab.status()["healthy"], true);
    assert_eq!(column(&lab.wait_for(ACCEPTED, 2), "/context/control_id"), ["1", "2"]);
}

#[test]
fn serial_instrument_hears_nothing_while_the_lis_is_down_and_nothing_stale_reaches_it_after() {
    let (mut lab, (listener, address)) = (Lab::new(""), wire::listen());
    lab.configure(
        &(between(
            "relay",
            "hl7",
            &format!("serial = {:?}", lab.path("tty")),
            &format!("connect = \"{address}\""),
        ) + "reply_timeout = \"1s\""),
    );
    let mut analyzer = Pty::plug_in(&lab.path("tty"));
    lab.start();
    let mut lis = wire::accept(&listener);
    exchange(&mut analyzer, &mut lis, "1");
    drop((lis, listener));
    lab.wait_for_problem("(lis side) cannot connect");
    analyzer.put(mllp(hl7_result("2")));
    wait_until("its verdict", || {
        column(&with_code(&lab.events(), "INSTRUMENT_MESSAGE_UNANSWERED"), "/context/control_id")
            .contains(&"2")
    });

    let mut lis = wire::accept(&wire::listen_again(&address));
    exchange(&mut analyzer, &mut lis, "3");
    std::fs::remove_file(lab.path("tty")).unwrap();
    drop(analyzer);
    assert!(lis.is_closed());
    assert_eq!(column(&lab.messages_at_end(), "/context/control_id"), ["1", "2", "3"]);
}

#[test]
fn traffic_flows_while_the_outbox_stalls_and_fails_and_the_gap_is_an_event() {
    let (lab, listener) = relay("hl7", "");
    let (mut analyzer, mut lis) = both_ends(&lab, "hl7", &listener);
    exchange(&mut analyzer, &mut lis, "1");
    lab.wait_for(ACCEPTED, 1);
    let (jam, started) = (lab.lock_outbox(), Instant::now());
    exchange(&mut analyzer, &mut lis, "2");
    assert!(started.elapsed() >= Duration::from_millis(240));
    lab.wait_for_problem("locked");
    let (mut another, mut its_lis) = both_ends(&lab, "hl7", &listener);
    another.pass(&mut its_lis, "\r");
    drop(jam);

    let gap = &lab.wait_for("AUDIT_WRITE_FAILED", 1)[0]["context"];
    assert_eq!(gap["bytes"], hl7_result("2").len());
    assert!(
        gap["first_time"].is_string() && gap["first_time"].as_str() <= gap["last_time"].as_str()
    );
    exchange(&mut analyzer, &mut lis, "3");
    wait_until("the next message", || {
        column(&messages(&lab.events()), "/context/control_id") == ["1", "3"]
    });
}

#[test]
fn blocking_relay_closes_instead_and_lets_nothing_through_until_the_outbox_is_back() {
    let (lab, listener) = relay("hl7", "on_outbox_failure = \"block\"");
    let (address, (mut analyzer, mut lis)) =
        (lab.address("hl7"), both_ends(&lab, "hl7", &listener));
    exchange(&mut analyzer, &mut lis, "1");
    lab.wait_for(ACCEPTED, 1);
    std::fs::rename(lab.path("data"), lab.path("elsewhere")).unwrap();
    analyzer.put(mllp(hl7_result("2")));
    assert!(analyzer.is_closed() && lis.is_closed() && wire::connect(&address).is_closed());

    std::fs::rename(lab.path("elsewhere"), lab.path("data")).unwrap();
    lab.wait_for("AUDIT_WRITE_FAILED", 1);
    wait_until("health", || lab.status()["healthy"] == true);
    let (mut analyzer, mut lis) = both_ends(&lab, "hl7", &listener);
    exchange(&mut analyzer, &mut lis, "2");
}

#[test]
#[ignore = "needs python-hl7, and its mllp_send on the PATH"]
fn python_hl7_client_and_server_see_what_they_see_on_a_direct_link() {
    let mut lab = Lab::new("");
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peers/hl7_lis.py");
    let mut lis = Daemon::spawn(Command::new("python3").arg(script), &lab.path("lis.out"));
    let direct = lis.wait_for_line("listening on ");
    lab.configure(&between("relay", "hl7", ANY_PORT, &format!("connect = \"{direct}\"")));
    lab.start();
    std::fs::write(lab.path("results.hl7"), hl7_result("1") + &hl7_result("2")).unwrap();
    let replies = [direct, lab.address("hl7")].map(|address| {
        let (host, port) = address.split_once(':').unwrap();
        run(Command::new("mllp_send")
            .args(["--loose", "--port", port, "--file"])
            .arg(lab.path("results.hl7"))
            .arg(host))
        .ok()
        .bytes
    });
    assert!(replies[0] == replies[1] && crate::support::holds(&replies[0], "MSA|AA|2"));
    let output = lis.output();
    let received: Vec<_> =
        output.lines().filter_map(|line| line.strip_prefix("received ")).collect();
    assert_eq!((received.len(), &received[..2]), (4, &received[2..]));
    lab.wait_for(ACCEPTED, 2);
    assert_eq!(column(&lab.messages_at_end(), "/payload/sha256"), received[..2]);
}
