//! Tests of the observer with each protocol.

use std::collections::HashMap;
use std::time::Duration;

use proptest::prelude::*;
use uuid::Uuid;

use super::astm::frame::{ACK, ENQ, EOT, ETX, NAK, encode, encode_all};
use super::hl7::mllp;
use super::message::{Dialect, Protocol, RawFraming, RawSettings};
use super::observer::Observer;
use super::session::{Entry, UnfinishedId};
use super::testing::{context, dialect, fixed_seed, traffic};
use super::{machines, unfinished};
use crate::audit::{Direction, Draft};

const IN: Direction = Direction::Inbound;
const OUT: Direction = Direction::Outbound;
const RESULT: &[u8] = b"H|\\^&\rO|1|S1\rR|1|^^^K|4.1\rL|1|N\r";

struct ObserverHarness {
    observer: Observer,
    protocol: Protocol,
    now: Duration,
    events: Vec<Draft>,
    unfinished: HashMap<UnfinishedId, Vec<u8>>,
    skipped: usize,
}

impl ObserverHarness {
    fn new(protocol: Protocol) -> Self {
        Self::with(protocol, dialect())
    }

    fn with(protocol: Protocol, dialect: Dialect) -> Self {
        Self {
            observer: machines::observer(protocol, dialect.into(), Uuid::nil()),
            protocol,
            now: Duration::ZERO,
            events: Vec::new(),
            unfinished: HashMap::new(),
            skipped: 0,
        }
    }

    fn send(&mut self, from: Direction, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.observer.save(from.opposite());
        self.observer.handle_input(from, bytes.as_ref(), self.now);
        self.collect()
    }

    /// Sends each chunk, and then `reply` from the other end.
    fn send_each(&mut self, from: Direction, chunks: &[Vec<u8>], reply: u8) -> &mut Self {
        chunks
            .iter()
            .fold(self, |harness, chunk| harness.send(from, chunk).send(from.opposite(), [reply]))
    }

    fn wait(&mut self, millis: u64) -> &mut Self {
        let end = self.now + Duration::from_millis(millis);
        while let Some(deadline) = self.observer.poll_timeout().filter(|deadline| *deadline <= end)
        {
            self.now = self.now.max(deadline);
            self.observer.handle_timeout(self.now);
            assert!(
                self.observer.poll_timeout().is_none_or(|next| next > deadline),
                "a deadline that never passes"
            );
        }
        self.now = end;
        self.collect()
    }

    fn collect(&mut self) -> &mut Self {
        let observed = self.observer.take();
        self.skipped += observed.skipped;
        for entry in observed.entries {
            match entry {
                Entry::Event(draft) => self.events.push(*draft),
                Entry::SaveUnfinished { message, text } => {
                    self.unfinished.entry(message).or_default().extend(text)
                }
                Entry::DropUnfinished { message } => drop(self.unfinished.remove(&message)),
            }
        }
        self
    }

    /// The payloads that there would be after a crash now, joined.
    fn stored(&self) -> Vec<u8> {
        let reported = self.unfinished.iter().map(|(id, text)| {
            unfinished::describe(Some(self.protocol), *id, text.clone(), &dialect())
        });
        let events = self.events.iter().cloned().chain(reported);
        events
            .filter_map(|event| event.payload)
            .flat_map(|payload| payload.bytes().to_vec())
            .collect()
    }

    /// Each event as the last word of its code, the last digit of its `tx_id` and its reply code.
    fn summary(&self) -> Vec<String> {
        let summarize = |event: &Draft| {
            let tx = event.tx_id.as_ref().map_or("-", |id| &id[35..]);
            let code = event.context.get("reply_code").unwrap_or_default();
            let code = code.as_str().unwrap_or_default();
            format!("{} {tx} {code}", event.code.name().rsplit('_').next().unwrap())
                .trim_end()
                .into()
        };
        self.events.iter().map(summarize).collect()
    }
}

fn hl7(kind: &str, id: &str, rest: &str) -> Vec<u8> {
    mllp::frame(format!("MSH|^~\\&|A||||1||{kind}|{id}|P|2.5{rest}\r").as_bytes())
}

fn ack(code: &str, id: &str) -> Vec<u8> {
    hl7("ACK", "x", &format!("\rMSA|{code}|{id}"))
}

fn transmission(records: &[u8]) -> Vec<Vec<u8>> {
    [vec![vec![ENQ]], encode_all(records)].concat()
}

#[test]
fn hl7_verdicts_go_to_the_message_that_they_name_with_the_reply_time() {
    let mut harness = ObserverHarness::new(Protocol::Hl7);
    harness
        .send(IN, hl7("ORU", "a", "\rOBR|1||S1"))
        .send(IN, hl7("ORU", "b", ""))
        .send(IN, hl7("ORU", "c", ""))
        .wait(40);
    harness
        .send(OUT, ack("AE", "b|No order for Okafor\rERR|||204^Unknown"))
        .send(OUT, ack("AA", "a"))
        .wait(30_000)
        .send(OUT, ack("AA", "c"));
    assert_eq!(
        harness.summary()[3..],
        ["REJECTED 2 AE", "ACCEPTED 1 AA", "UNANSWERED 3", "ACCEPTED 3 AA"]
    );
    let [rejected, accepted, _, late] =
        std::array::from_fn(|index| context(&harness.events[3 + index]));
    assert_eq!(
        (&accepted["reply_ms"], &accepted["sample_ids"][0], &late["late"]),
        (&40.0.into(), &"S1".into(), &true.into())
    );
    assert!(rejected["error_codes"][0] == "204" && !rejected.to_string().contains("Okafor"));
}

#[test]
fn hl7_message_gets_one_verdict_from_the_last_reply_that_it_asks_for() {
    let mut harness = ObserverHarness::new(Protocol::Hl7);
    harness
        .send(IN, hl7("ORU", "a", "|||AL|AL"))
        .send(OUT, ack("CA", "a"))
        .send(OUT, ack("AR", "a"));
    harness
        .send(IN, hl7("ORU", "b", "|||AL|AL"))
        .send(OUT, ack("CA", "b"))
        .send(IN, hl7("ORU", "c", "|||NE|NE"))
        .wait(60_000);
    assert_eq!(
        harness.summary(),
        ["RECEIVED 1", "REJECTED 1 AR", "RECEIVED 2", "RECEIVED 3", "ACCEPTED 2 CA"]
    );
}

#[test]
fn hl7_query_reply_shares_its_exchange_and_an_order_gets_the_instruments_verdict() {
    let mut harness = ObserverHarness::new(Protocol::Hl7);
    harness
        .send(IN, hl7("QBP^Q11", "q", ""))
        .send(OUT, hl7("RSP^K11", "r", "\rMSA|AA|q"))
        .send(OUT, hl7("OML^O33", "o", ""));
    harness.send(IN, ack("AA", "o")).wait(60_000);
    assert_eq!(
        harness.summary(),
        ["RECEIVED 1", "ACCEPTED 1 AA", "SENT 1", "SENT 3", "ACCEPTED 3 AA"]
    );
}

#[test]
fn reply_that_is_read_before_its_message_still_finds_it() {
    let mut harness = ObserverHarness::new(Protocol::Hl7);
    harness
        .send(OUT, ack("AA", "missed"))
        .wait(5000)
        .send(OUT, ack("AA", "a"))
        .wait(10)
        .send(IN, hl7("ORU", "a", ""));
    assert_eq!(harness.summary(), ["SKIPPED -", "RECEIVED 1", "ACCEPTED 1 AA"]);

    let mut harness = ObserverHarness::new(Protocol::Astm);
    harness
        .send(OUT, [ACK, ACK, ACK, ACK, NAK])
        .send(IN, transmission(RESULT).concat())
        .send(IN, [EOT])
        .wait(5000);
    assert_eq!(harness.summary(), ["RECEIVED 1", "REJECTED 1 NAK"]);
}

#[test]
fn one_side_alone_gives_no_verdicts() {
    for (protocol, bytes) in
        [(Protocol::Hl7, hl7("ORU", "a", "")), (Protocol::Astm, transmission(RESULT).concat())]
    {
        let mut harness = ObserverHarness::new(protocol);
        harness.observer.set_two_sided(false);
        assert_eq!(harness.send(IN, bytes).wait(60_000).summary(), ["RECEIVED 1"]);
    }
}

#[test]
fn astm_nak_and_resend_give_one_message_and_the_last_reply_is_its_verdict() {
    let mut harness = ObserverHarness::new(Protocol::Astm);
    let sent = transmission(RESULT);
    let mut damaged = sent[2].clone();
    damaged[4] ^= 1;
    harness
        .send_each(IN, &sent[..2], ACK)
        .send_each(IN, &[damaged], NAK)
        .send_each(IN, &sent[2..4], ACK)
        .send_each(IN, &sent[4..], NAK)
        .send_each(IN, &sent[4..], ACK);
    assert_eq!(harness.send(IN, [EOT]).wait(60_000).summary(), ["RECEIVED 1", "ACCEPTED 1 ACK"]);
    assert_eq!(harness.events[0].payload.as_ref().unwrap().bytes(), RESULT);
}

#[test]
fn astm_message_that_the_lis_refuses_or_ignores_says_so_and_one_broken_off_has_no_verdict() {
    let mut harness = ObserverHarness::new(Protocol::Astm);
    let sent = transmission(RESULT);
    harness
        .send_each(IN, &sent[..2], ACK)
        .send_each(IN, &vec![sent[2].clone(); 6], NAK)
        .send(IN, [EOT])
        .wait(2000);
    harness
        .send_each(IN, &sent[..4], ACK)
        .send(IN, &sent[4])
        .wait(15_000)
        .send(IN, [EOT])
        .wait(2000);
    harness.send_each(IN, &sent[..3], ACK).send(IN, [EOT]).wait(60_000);
    assert_eq!(
        harness.summary(),
        ["INCOMPLETE 1", "REJECTED 1 NAK", "RECEIVED 2", "UNANSWERED 2", "INCOMPLETE 3"]
    );
}

#[test]
fn astm_contention_is_won_by_the_instrument_and_the_order_follows() {
    for first in Direction::BOTH {
        let mut harness = ObserverHarness::new(Protocol::Astm);
        harness.send(first, [ENQ]).send(first.opposite(), [ENQ]).wait(1000);
        harness
            .send_each(IN, &transmission(RESULT)[..4], ACK)
            .send_each(IN, &transmission(RESULT)[4..], EOT)
            .send(IN, [EOT]);
        harness
            .send_each(OUT, &transmission(b"H|\\^&\rO|1|S2||^^^K\rL|1\r"), ACK)
            .send(OUT, [EOT])
            .wait(60_000);
        assert_eq!(harness.summary(), ["RECEIVED 1", "ACCEPTED 1 ACK", "SENT 2", "ACCEPTED 2 ACK"]);
    }
}

#[test]
fn astm_picked_up_in_mid_transmission_keeps_what_is_left_and_then_follows() {
    let mut harness = ObserverHarness::new(Protocol::Astm);
    let sent = transmission(RESULT);
    harness
        .send(OUT, [ACK])
        .send_each(IN, &[sent[2][5..].to_vec()], ACK)
        .send_each(IN, &sent[3..], ACK)
        .send(IN, [EOT]);
    harness
        .send_each(IN, &sent[..4], ACK)
        .send_each(IN, &sent[4..], NAK)
        .send(IN, [EOT])
        .wait(60_000);
    assert_eq!(harness.summary(), ["SKIPPED -", "INCOMPLETE 1", "RECEIVED 2", "REJECTED 2 NAK"]);
}

#[test]
fn whatever_the_lis_acknowledges_is_stored_by_then() {
    let raw = Dialect {
        raw: RawSettings { framing: RawFraming::Lines, ..RawSettings::default() },
        ..dialect()
    };
    let frame = encode(1, b"H|\\^&|odd\r", ETX);
    for (mut harness, sent) in [
        (ObserverHarness::new(Protocol::Astm), frame[..frame.len() - 2].to_vec()),
        (ObserverHarness::new(Protocol::Astm), b"\x021H|\\^&|odd\r\x03ZZ\r\n".to_vec()),
        (ObserverHarness::new(Protocol::Astm), b"H|\\^&|odd\r".to_vec()),
        (ObserverHarness::new(Protocol::Astm), b"odd".to_vec()),
        (ObserverHarness::new(Protocol::Hl7), b"\x01odd\x04".to_vec()),
        (ObserverHarness::new(Protocol::Hl7), b"\x0bMSH|odd".to_vec()),
        (ObserverHarness::new(Protocol::Raw), b"odd".to_vec()),
        (ObserverHarness::with(Protocol::Raw, raw), b"odd".to_vec()),
    ] {
        harness.send_each(IN, &[vec![ENQ], sent.clone()], ACK);
        assert!(
            harness.stored().windows(3).any(|window| window == b"odd"),
            "{}",
            sent.escape_ascii()
        );
    }
}

#[test]
fn ordinary_traffic_is_not_stored_twice_however_it_is_split() {
    let messages = [hl7("ORU", "first", ""), hl7("ORU", "second", "")].concat();
    for split in 1..messages.len() {
        let mut harness = ObserverHarness::new(Protocol::Hl7);
        harness.send(IN, &messages[..split]).send(OUT, "\r");
        assert!(memchr::memmem::find_iter(&harness.stored(), "first").count() <= 1, "{split}");
        assert!(harness.send(IN, &messages[split..]).send(OUT, "\r").unfinished.is_empty());
    }
}

/// Traffic in which each byte from 0x80 up, and each small letter, appears once. A test can then
/// tell exactly which of these bytes were stored.
struct Tracers {
    random: fastrand::Rng,
    unused: Vec<u8>,
}

impl Tracers {
    fn is_tracer(byte: u8) -> bool {
        byte.is_ascii_lowercase() || !byte.is_ascii()
    }

    fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut unused: Vec<u8> = (0..=255).filter(|byte| Self::is_tracer(*byte)).collect();
        random.shuffle(&mut unused);
        Self { random, unused }
    }

    /// A whole message, a part of one, a reply, or any other bytes.
    fn word(&mut self) -> Vec<u8> {
        // Four at a time, because a frame that differs in two bytes counts as a resend.
        let text = self.unused.split_off(self.unused.len().saturating_sub(4));
        let with = |start: &[u8], end: &[u8]| [start, &text, end].concat();
        let number = self.random.usize(1..4);
        match self.random.u8(..20) {
            0 => mllp::frame(&with(b"MSH|^~\\&|A||||1||ORU|1|P|2.5\rOBX|", b"\r")),
            1 => with(b"\x0bMSH|^~\\&|", b""),
            2 => mllp::frame(b"MSH|^~\\&|A||||1||ACK|9|P|2.5\rMSA|AA|1\r"),
            3 => encode(number, &with(b"H|\\^&|", b"\r"), ETX),
            4 => encode(number, &with(b"R|1|", b"\r"), ETX),
            5 => encode(number, &with(b"L|1|", b"\r"), ETX),
            6 => with(b"\x022R|1|", b"\r\x03ZZ\r\n"),
            7 => with(b"H|\\^&|", b"\r"),
            8 => with(b"\x01", b"\x04"),
            9 => with(&[b'X'; 70], b""),
            10..13 => with(b"...", b""),
            13..17 => self
                .random
                .choice([&[ENQ][..], &[ACK], &[ACK], &[NAK], &[EOT], b"\x1c\r", b"\r"])
                .unwrap()
                .into(),
            _ => (0..self.random.usize(1..6)).map(|_| self.random.u8(..b'a')).collect(),
        }
    }
}

#[test]
fn every_byte_before_a_reply_is_stored_or_counted_whatever_the_traffic() {
    let framings = [
        RawFraming::default(),
        RawFraming::Lines,
        RawFraming::Delimited { start: vec![2], end: vec![3], trailer: 0 },
    ];
    for seed in 0..6000 {
        let mut tracers = Tracers::new(seed);
        let protocol =
            tracers.random.choice([Protocol::Hl7, Protocol::Astm, Protocol::Raw]).unwrap();
        let framing = tracers.random.choice(&framings).unwrap().clone();
        let raw = RawSettings { framing, reply: Some(b"..OK".into()), ..RawSettings::default() };
        let max_message_bytes = tracers.random.choice([90, 1000, 1000]).unwrap();
        let mut harness =
            ObserverHarness::with(protocol, Dialect { raw, max_message_bytes, ..dialect() });
        let mut sent = [Vec::new(), Vec::new()];
        for _ in 0..16 {
            let from = if tracers.random.u8(..3) > 0 { IN } else { OUT };
            let bytes: Vec<u8> =
                (0..tracers.random.usize(1..4)).flat_map(|_| tracers.word()).collect();
            for chunk in bytes.chunks(tracers.random.usize(1..=bytes.len().max(1))) {
                harness.send(from, chunk);
            }
            sent[from.index()].extend(bytes);
            // These bytes have passed, so a crash may come now.
            let (answered, stored) = (&sent[from.opposite().index()], harness.stored());
            let lost: Vec<_> = answered
                .iter()
                .filter(|byte| Tracers::is_tracer(**byte) && !stored.contains(byte))
                .collect();
            assert!(
                lost.len() <= harness.skipped,
                "seed {seed}, {protocol:?}: {lost:x?} of {}",
                answered.escape_ascii()
            );
            harness.wait(tracers.random.choice([0, 0, 0, 300, 1500, 40_000]).unwrap());
        }
    }
}

#[test]
fn raw_reply_is_a_verdict_and_other_text_is_a_message() {
    let raw = RawSettings {
        framing: RawFraming::Lines,
        reply: Some(b"OK\r".into()),
        ..RawSettings::default()
    };
    let mut harness = ObserverHarness::with(Protocol::Raw, Dialect { raw, ..dialect() });
    harness
        .send(OUT, "ON\r")
        .send(IN, "1 g\r")
        .send(OUT, "O")
        .send(OUT, "K\r")
        .send(IN, "2 g\r")
        .send(OUT, [NAK])
        .send(IN, "3 g\r")
        .wait(60_000);
    assert_eq!(
        harness.summary(),
        [
            "SENT 1",
            "RECEIVED 2",
            "ACCEPTED 2 REPLY",
            "RECEIVED 3",
            "REJECTED 3 NAK",
            "RECEIVED 4",
            "UNANSWERED 4"
        ]
    );
}

proptest! {
    #![proptest_config(fixed_seed())]

    #[test]
    fn any_traffic_at_any_time_leaves_nothing_behind(
        protocol in prop::sample::select(vec![Protocol::Hl7, Protocol::Astm, Protocol::Raw]),
        (_, chunks) in traffic(&[
            &[ENQ], &[EOT], &[ACK], &[ACK], &[NAK], &hl7("ORU", "a", "|||AL|AL"), &ack("CA", "a"), &ack("AE", ""), RESULT,
            &encode(1, b"H|\\^&\r", ETX), &encode(2, b"L|1\r", ETX), b"\x022R|1\r\x03ZZ", &transmission(RESULT).concat(),
        ]),
        turns in prop::collection::vec((any::<bool>(), prop::sample::select(vec![0, 0, 0, 300, 1500, 40_000])), 7),
    ) {
        let mut harness = ObserverHarness::with(protocol, Dialect { max_message_bytes: 90, ..dialect() });
        for (chunk, (is_inbound, pause)) in chunks.iter().zip(turns.iter().cycle()) {
            harness.send(if *is_inbound { IN } else { OUT }, chunk).wait(*pause);
        }
        // Closing the outbound side may end a message, which the inbound side must then stop answering.
        [IN, OUT, IN].into_iter().for_each(|from| harness.observer.handle_close(from, harness.now));
        harness.wait(100_000);
        prop_assert_eq!((harness.observer.buffered(), harness.observer.poll_timeout()), (0, None));
    }
}
