//! Legal traffic that would take far more memory than the agent is allowed here.

use std::io::Write;
use std::net::{Shutdown, TcpListener, TcpStream};

use crate::support::bad_disk::Fault;
use crate::support::wire::{self, Analyzer, hl7_result, mllp};
use crate::support::{Lab, capped, column, listening, relay, sha256, total, wait_until, with_code};

const LARGEST: usize = 16 << 20;

/// The cap is on address space, so it also counts the threads' stacks and pages never touched.
fn capped_lab(settings: &str) -> Lab {
    let mut lab = Lab::new(settings);
    lab.start_as(&mut capped(&lab.on_bad_disk(), 150));
    lab
}

fn result_of_size(id: usize, bytes: usize) -> String {
    let start = hl7_result(&id.to_string()) + "OBX|3|ED|IMG||";
    format!("{start}{}\r", "A".repeat(bytes - start.len() - 1))
}

/// An LIS that reads each connection to its end, and never replies.
fn ignore_all(lis: TcpListener) {
    std::thread::spawn(move || {
        for mut link in lis.incoming().flatten() {
            std::thread::spawn(move || std::io::copy(&mut link, &mut std::io::sink()));
        }
    });
}

fn send_and_close(mut link: TcpStream, bytes: &[u8]) {
    link.put(bytes);
    link.shutdown(Shutdown::Write).unwrap();
    assert!(link.is_closed());
}

#[test]
fn largest_messages_at_once_are_all_acknowledged_in_turn() {
    // The timeout is shorter than the last sender has to wait for its turn.
    let mut lab = capped_lab(&(listening("hl7") + "receive_timeout = \"2s\""));
    let address = lab.address("hl7");
    std::thread::scope(|threads| {
        for id in 0..8 {
            let (mut link, message) = (wire::connect(&address), mllp(result_of_size(id, LARGEST)));
            threads.spawn(move || {
                link.put(message);
                assert_eq!(link.ack(), format!("AA|{id}"));
            });
        }
        wire::connect(&address).send_hl7("small");
    });
    let events = lab.messages_at_end();
    assert_eq!(events.len(), 9);
    let last = events.iter().find(|event| event["context"]["control_id"] == "7").unwrap();
    assert_eq!(sha256(lab.payload(last)), sha256(result_of_size(7, LARGEST)));
}

#[test]
fn large_messages_at_once_all_pass_a_blocking_relay_and_are_stored_whole() {
    let (settings, lis) = relay::settings("hl7");
    let mut lab = capped_lab(&(settings + "on_outbox_failure = \"block\""));
    let address = lab.address("hl7");
    ignore_all(lis);
    std::thread::scope(|threads| {
        for id in 0..4 {
            let link = wire::connect(&address);
            threads.spawn(move || send_and_close(link, &mllp(result_of_size(id, LARGEST))));
        }
    });
    assert_eq!(total(&lab.messages_at_end(), "/payload/bytes"), 4 * LARGEST as u64);
    assert!(lab.gaps("hl7").is_empty());
}

#[test]
fn small_frames_that_become_many_events_wait_their_turn() {
    let batch = mllp("MSH|^~\\&|A||||||ORU|1|P|2.5|||NE|NE\r".repeat(10_000));
    let lines = listening("raw") + "framing = { lines = true }";
    let mut lab = capped_lab(&(listening("hl7") + &lines));
    let addresses = [lab.address("hl7"), lab.address("raw")];
    lab.break_disk(Fault::StallSync);
    let send = |address, bytes: &[u8]| {
        let mut link = wire::connect(address);
        link.set_nonblocking(true).unwrap();
        let _ = link.write_all(bytes);
        link
    };
    let _links: Vec<_> = (0..48)
        .flat_map(|_| [send(&addresses[0], &batch), send(&addresses[1], &b"1\r".repeat(4096))])
        .collect();
    lab.daemon().wait_until_idle();
    lab.mend_disk(Fault::StallSync);
    wait_until("events", || lab.status()["outbox"]["seq"].as_u64() > Some(30_000));
    assert!(!lab.agent.as_mut().unwrap().has_ended());
}

#[test]
fn relay_on_a_stalled_disk_passes_everything_and_counts_what_it_cannot_keep() {
    let (settings, lis) = relay::settings("hl7");
    let mut lab = capped_lab(&settings);
    let address = lab.address("hl7");
    ignore_all(lis);
    lab.break_disk(Fault::StallSync);
    (0..200)
        .for_each(|id| send_and_close(wire::connect(&address), &mllp(result_of_size(id, 1 << 20))));
    lab.mend_disk(Fault::StallSync);
    let whole = column(&lab.messages_at_end(), "/event")
        .into_iter()
        .filter(|code| code.contains("RESULT"))
        .count() as u64;
    assert!((1..200).contains(&whole) && whole + total(&lab.gaps("hl7"), "/context/events") >= 200);
}

#[test]
fn messages_that_wait_for_a_verdict_give_way_to_new_ones() {
    let (settings, lis) = relay::settings("hl7");
    let mut lab = capped_lab(&(settings + "reply_timeout = \"1h\"\non_outbox_failure = \"block\""));
    let samples: String = (0..120).map(|n| format!("OBR|{n}||{n:0120}\r")).collect();
    let unanswered = mllp(hl7_result("1") + &samples).repeat(50);
    // Together they would fill the link's part of the budget, and would keep it for an hour.
    let links: Vec<_> = (0..16).map(|_| relay::both_ends(&lab, "hl7", &lis)).collect();
    for (analyzer, lis) in &links {
        let (mut analyzer, mut lis) = (analyzer, lis);
        std::thread::scope(|threads| {
            threads.spawn(|| analyzer.put(&unanswered));
            lis.take_bytes(unanswered.len());
        });
    }
    assert!(!with_code(&lab.events(), "INSTRUMENT_MESSAGE_UNANSWERED").is_empty());
    assert_eq!(lab.messages_at_end().len(), 16 * 50);
}
