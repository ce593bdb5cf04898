//! How the links share the quota, and how long it lasts.

use std::net::TcpStream;

use serde_json::json;

use crate::support::disk::Disk;
use crate::support::relay::{self, both_ends, exchange};
use crate::support::wire::{ACK, Analyzer, ENQ, astm_result, frames, hl7_result, mllp};
use crate::support::{Lab, Store, column, listening, messages, sha256, total, wait_until};

fn answering(id: &str, protocol: &str) -> String {
    listening(protocol).replacen(protocol, id, 1)
}

/// Sends results of 8 kB until one is refused. Returns how many were accepted.
fn fill(link: &mut TcpStream) -> usize {
    let mut is_accepted = |id: &usize| {
        link.put(mllp(hl7_result(&id.to_string()) + &"x".repeat(8000)));
        link.ack().starts_with("AA")
    };
    (0..1000).take_while(&mut is_accepted).count()
}

/// Passes a result with this many more bytes, and its ACK.
fn pass_large(analyzer: &mut TcpStream, lis: &mut TcpStream, id: usize, bytes: usize) {
    let message = mllp(hl7_result(&id.to_string()) + &"x".repeat(bytes));
    std::thread::scope(|threads| {
        threads.spawn(|| analyzer.put(&message));
        lis.take_bytes(message.len());
    });
    lis.pass(analyzer, mllp(format!("MSH|^~\\&|LIS||||||ACK|a{id}|P|2.5\rMSA|AA|{id}\r")));
}

#[test]
fn noise_of_any_kind_takes_little_room_and_is_counted() {
    let garbled = b"\xf8\x80\xfe".repeat(1_000_000);
    let cases: [(&str, Vec<u8>); 5] = [
        ("hl7", garbled.clone()),
        ("hl7", mllp("no message").repeat(5000)),
        ("hl7", [b"\x0bMSH|^~\\&|", &[b'x'; 500_000][..]].concat().repeat(6)),
        ("astm", [&b"\x021H|\\^&\r\x03ZZ\r\n"[..], &garbled].concat()),
        ("raw", garbled),
    ];
    for (protocol, noise) in cases {
        let mut lab = Lab::started(
            &(answering("noisy", protocol) + &listening("hl7") + "[outbox]\nquota = \"2MiB\""),
        );
        let mut noisy = lab.connect("noisy");
        noisy.put(&noise);
        noisy.shutdown(std::net::Shutdown::Write).unwrap();
        assert!(noisy.is_closed());
        assert!(lab.status()["outbox"]["used_bytes"].as_u64() < Some(300_000), "{protocol}");
        lab.connect("hl7").send_hl7("1");
        assert_eq!(lab.status()["healthy"], true);

        let mut events = lab.messages_at_end();
        events.retain(|event| event["entity_id"] == "noisy");
        let gaps = lab.gaps("noisy");
        assert!(
            !events.is_empty() && gaps.len() <= 2 && column(&gaps, "/context/cause")[0] == "noise"
        );
        let accounted = total(&events, "/payload/bytes") + total(&gaps, "/context/bytes");
        assert!(accounted as usize > noise.len() / 4 * 3, "{protocol}: {accounted}");
    }
}

#[test]
fn relayed_bytes_that_the_other_side_answers_are_never_cut_as_noise() {
    for (protocol, start) in [("astm", &b"\x01"[..]), ("raw", b"\xf8\x80\xfe")] {
        let (mut lab, lis) = relay::relay(protocol, "[outbox]\nquota = \"2MiB\"");
        let (mut analyzer, mut lis) = both_ends(&lab, protocol, &lis);
        let message = start.repeat(2000 / start.len());
        for _ in 0..100 {
            analyzer.pass(&mut lis, &message);
            lis.pass(&mut analyzer, [ACK]);
        }
        assert_eq!(total(&lab.messages_at_end(), "/payload/bytes"), 100 * message.len() as u64);
        assert!(lab.gaps(protocol).is_empty());
    }
}

#[test]
fn quota_removes_noise_but_not_the_acknowledged_part_of_a_message() {
    let store = Store::started();
    let lab = Lab::started(
        &(listening("hl7")
            + &listening("astm")
            + &store.destination()
            + "[outbox]\nquota = \"1MiB\""),
    );
    let records = &astm_result("S1")[..3];
    let mut astm = lab.connect("astm");
    astm.send_frames(&frames(records));
    astm.put([ENQ]);
    let mut link = lab.connect("hl7");
    link.put(mllp("no message"));
    lab.wait_for("INSTRUMENT_MESSAGE_INCOMPLETE", 1);
    wait_until("the noise to go", || {
        fill(&mut link);
        lab.run(&["payload", &sha256("no message")]).code == Some(1)
    });
    lab.run(&["payload", &sha256(records.concat())]).ok();
}

#[test]
fn link_that_fills_the_quota_leaves_room_for_the_others_even_after_a_restart() {
    let mut store = Store::started();
    store.stop();
    let (relayed, lis) = relay::settings("hl7");
    let links = answering("hog", "hl7") + &answering("other", "hl7") + &relayed;
    let mut lab = Lab::started(&(links + &store.destination() + "[outbox]\nquota = \"4MiB\""));
    assert!((300..500).contains(&fill(&mut lab.connect("hog"))));
    lab.stop();
    lab.start();
    assert_eq!(fill(&mut lab.connect("hog")), 0);
    let status = lab.wait_for_problem("no room for instrument \\\"hog");
    assert!(!status["problems"].to_string().contains("instrument \\\"other"));
    assert_eq!(status["outbox"]["days_left"], 0);

    let (mut analyzer, mut lis) = both_ends(&lab, "hl7", &lis);
    let mut other = lab.connect("other");
    let mut send = |ids: std::ops::Range<usize>| {
        for id in ids {
            other.send_hl7(&id.to_string());
            exchange(&mut analyzer, &mut lis, &id.to_string());
        }
    };
    send(0..25);
    // Delivery frees a share again, so the others can go on for far more than their shares hold.
    store.start();
    for round in 1..8 {
        lab.wait_until_delivered();
        send(25 * round..25 * (round + 1));
        fill(&mut lab.connect("hog"));
    }
    assert!(lab.status()["outbox"]["used_bytes"].as_u64() <= Some(4 << 20));
    lab.wait_until_delivered();
    lab.stop();
    let stored = messages(&store.events());
    let count =
        |id| column(&stored, "/entity_id").into_iter().filter(|entity| *entity == id).count();
    assert_eq!((count("other"), count("hl7")), (200, 200));
}

#[test]
fn link_cannot_take_the_others_room_after_the_quota_was_lowered() {
    let links = answering("hog", "hl7") + &answering("other", "hl7");
    let mut lab = Lab::started(&(links.clone() + "[outbox]\nquota = \"100MiB\""));
    assert_eq!(fill(&mut lab.connect("hog")), 1000);
    let used = lab.status()["outbox"]["used_bytes"].as_u64().unwrap();
    lab.stop();
    lab.configure(&format!("{links}[outbox]\nquota = \"{}KiB\"", (used >> 10) + 500));
    lab.start();
    assert!(fill(&mut lab.connect("hog")) > 0);
    assert!(fill(&mut lab.connect("other")) > 5);
}

#[test]
#[ignore = "mounts a disk image"]
fn link_cannot_take_the_others_room_on_a_disk_that_is_smaller_than_the_quota() {
    let mut lab = Lab::new(&(answering("hog", "hl7") + &answering("other", "hl7")));
    let _disk = Disk::mount(&lab.path("data"), 64);
    lab.start();
    let mut hog = lab.connect("hog");
    while fill(&mut hog) > 0 {}
    lab.wait_for_problem("the disk is full, and has no room for instrument \\\"hog");
    assert!(fill(&mut lab.connect("other")) > 100);
    lab.stop();
}

#[test]
#[ignore = "mounts a disk image"]
fn disk_that_another_program_fills_costs_only_part_of_the_delivered_data() {
    let store = Store::started();
    let (relayed, lis) = relay::settings("hl7");
    let mut lab = Lab::new(&(relayed + &store.destination()));
    let disk = Disk::mount(&lab.path("data"), 64);
    lab.start();
    let (mut analyzer, mut lis) = both_ends(&lab, "hl7", &lis);
    (0..150).for_each(|id| pass_large(&mut analyzer, &mut lis, id, 100_000));
    lab.wait_until_delivered();
    lab.stop();
    disk.fill(6 << 20);
    lab.start();
    let pruned = lab.wait_for("AUDIT_OUTBOX_PRUNED", 1);
    assert!(column(&pruned, "/reason")[0].starts_with("the disk was nearly full"));
    lab.wait_until_delivered();
    lab.stop();
    assert!(lab.all_payloads().len() > 100 * 100_000);
}

#[test]
fn relay_with_no_room_has_few_gap_events_that_count_each_byte_once() {
    let (relayed, lis) = relay::settings("hl7");
    let mut lab = Lab::started(&(relayed + "[outbox]\nquota = \"1MiB\""));
    let (mut analyzer, mut lis) = both_ends(&lab, "hl7", &lis);
    (0..20).for_each(|id| pass_large(&mut analyzer, &mut lis, id, 2 << 20));
    assert!(lab.messages_at_end().is_empty());
    let gaps = lab.gaps("hl7");
    assert!(gaps.len() <= 3, "{gaps:?}");
    assert_eq!(total(&gaps, "/context/bytes") >> 20, 40);
}

#[test]
fn relayed_message_that_has_no_room_leaves_nothing_behind() {
    let (lab, lis) = relay::relay("hl7", "[outbox]\nquota = \"1MiB\"");
    let (mut analyzer, mut lis) = both_ends(&lab, "hl7", &lis);
    pass_large(&mut analyzer, &mut lis, 1, 2 << 20);
    wait_until("the room to be free again", || {
        exchange(&mut analyzer, &mut lis, "2");
        total(&lab.gaps("hl7"), "/context/events") > 0
            && lab.status()["outbox"]["used_bytes"].as_u64() < Some(250_000)
    });
}

#[test]
fn days_that_are_left_are_given_and_thirty_are_a_warning() {
    let store = Store::started();
    let settings =
        |quota| listening("hl7") + &store.destination() + &format!("[outbox]\nquota = \"{quota}\"");
    let mut lab = Lab::started(&settings("100MB"));
    assert_eq!(lab.status()["outbox"]["days_left"], json!(null));
    let mut link = lab.connect("hl7");
    for id in 0..200 {
        link.put(mllp(hl7_result(&id.to_string()) + &"x".repeat(50_000)));
        link.ack();
    }
    lab.wait_until_delivered();
    lab.stop();
    // Spread the 10 MB over ten days.
    let database = rusqlite::Connection::open(lab.path("data/outbox.db")).unwrap();
    let spread = "UPDATE payloads SET tick = id * 4320000; UPDATE events SET tick = 200 * 4320000";
    database.execute_batch(spread).unwrap();
    let days_left = |lab: &Lab| lab.status()["outbox"]["days_left"].as_u64();
    assert!((Some(66)..=Some(70)).contains(&days_left(&lab)), "{}", lab.status());
    assert_eq!(lab.status()["warnings"], json!([]));

    lab.configure(&settings("10GB"));
    assert_eq!(days_left(&lab), None, "payloads expire first");
    lab.configure(&settings("40MB"));
    lab.start();
    let days = days_left(&lab).unwrap();
    assert!(
        lab.run(&["status"]).ok().stdout.contains(&format!("will be full in about {days} days"))
    );
    assert!(lab.run(&["doctor"]).stdout.contains(&format!("about {days} days left")));
    wait_until("the heartbeat", || store.status()["agents"][0]["daysLeft"] == days);
}
