//! The end that stores each message and then acknowledges it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::describe::{describe, describe_cut};
use super::message::{Hl7Batch, MAX_BATCH_MESSAGES, Message};
use super::mllp::{self, Deframed, Deframer};
use super::reply;
use crate::audit::{Direction, EventCode, Payload};
use crate::instrument::message::{CutReason, Dialect, MllpRelease};
use crate::instrument::session::{CommitOutcome, Entry, Now, Output, Session, take_next};

/// The [`Session`] for the LIS's end of an HL7 link.
pub struct Receiver {
    dialect: Arc<Dialect>,
    deframer: Deframer,
    encoder: reply::ReplyEncoder,
    /// The frame whose commit is under way.
    pending_commit: Option<(Payload, FrameSize)>,
    replies: VecDeque<Vec<u8>>,
    reply_bytes: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum FrameSize {
    WithinLimit,
    TooLarge,
}

impl Receiver {
    /// The control ids of the replies count up from `seed`.
    pub fn new(dialect: Arc<Dialect>, seed: u64) -> Self {
        let deframer = Deframer::new(Direction::Inbound, &dialect);
        Self {
            dialect,
            deframer,
            encoder: reply::ReplyEncoder::new(seed),
            pending_commit: None,
            replies: VecDeque::new(),
            reply_bytes: 0,
        }
    }

    fn reply_to(&mut self, content: &[u8], mut outcome: CommitOutcome, now: Now) {
        let mut batch = Hl7Batch::split(content);
        if batch.messages.len() > MAX_BATCH_MESSAGES {
            batch.messages.truncate(1);
            outcome = CommitOutcome::Failed;
        }
        if self.dialect.mllp_release == MllpRelease::Two {
            let commit =
                if outcome == CommitOutcome::Stored { mllp::COMMIT_ACK } else { mllp::COMMIT_NAK };
            self.replies.push_back(mllp::frame(commit));
        }
        let decode = |bytes| Message::decode(bytes, self.dialect.charset);
        let mut replies = Vec::new();
        for message in batch.messages.iter().copied().map(decode) {
            let required = reply::required_replies(&message, outcome, self.dialect.ack);
            replies.extend(
                required.into_iter().map(|reply| self.encoder.encode(&message, reply, now.wall)),
            );
        }
        if batch.has_envelope && !replies.is_empty() {
            replies =
                vec![reply::ReplyEncoder::envelope(&decode(batch.messages[0]), &replies, now.wall)];
        }
        self.replies.extend(replies.into_iter().map(|reply| mllp::frame(&reply)));
        self.reply_bytes = self.replies.iter().map(Vec::len).sum();
    }
}

impl Session for Receiver {
    fn handle_input(&mut self, bytes: &[u8], now: Now) {
        self.deframer.handle_input(bytes, now.elapsed);
    }

    fn handle_timeout(&mut self, now: Now) {
        self.deframer.handle_timeout(now.elapsed);
    }

    fn handle_close(&mut self) {
        self.deframer.abort(CutReason::Closed);
    }

    fn handle_commit(&mut self, outcome: CommitOutcome, now: Now) {
        if let Some((content, size)) = self.pending_commit.take() {
            let outcome =
                if size == FrameSize::WithinLimit { outcome } else { CommitOutcome::Failed };
            self.reply_to(content.bytes(), outcome, now);
        }
    }

    fn poll_output(&mut self, _: Now) -> Option<Output> {
        if let Some(reply) = take_next(&mut self.replies) {
            self.reply_bytes -= reply.len();
            return Some(Output::Write(reply));
        }
        let mut drafts = loop {
            match self.deframer.poll()? {
                // The sender's commit acknowledgement of our reply.
                Deframed::Frame(content)
                    if content == mllp::COMMIT_ACK || content == mllp::COMMIT_NAK => {}
                Deframed::Frame(content) => {
                    let content = Payload::new(content);
                    self.pending_commit = Some((content.clone(), FrameSize::WithinLimit));
                    break describe(&content, Direction::Inbound, &self.dialect);
                }
                Deframed::Cut(content, cut) => {
                    let content = Payload::new(content);
                    self.pending_commit = (cut == CutReason::TooLarge)
                        .then(|| (content.clone(), FrameSize::TooLarge));
                    break vec![describe_cut(&content, cut, Direction::Inbound, &self.dialect)];
                }
                Deframed::Noise(draft) => break vec![*draft],
            }
        };
        for query in
            drafts.iter_mut().filter(|draft| draft.code == EventCode::INSTRUMENT_QUERY_RECEIVED)
        {
            query.context.set("reply", "no_orders");
        }
        Some(Output::Commit(drafts.into_iter().map(Entry::from).collect()))
    }

    fn poll_timeout(&self) -> Option<Duration> {
        self.deframer.poll_timeout()
    }

    fn buffered(&self) -> usize {
        self.deframer.buffered() + self.reply_bytes
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::instrument::message::AckStyle;
    use crate::instrument::testing::{SessionHarness, dialect, fixed_seed, traffic};

    fn harness_with(dialect: Dialect) -> SessionHarness {
        SessionHarness::new(Receiver::new(dialect.into(), 0))
    }

    fn message(kind: &str, accept: &str, application: &str) -> Vec<u8> {
        mllp::frame(
            format!("MSH|^~\\&|A|B|C|D|1||{kind}|ID1|P|2.5|||{accept}|{application}\r").as_bytes(),
        )
    }

    fn codes(reply: &[u8]) -> String {
        let reply = String::from_utf8_lossy(reply);
        reply.split("MSA|").skip(1).map(|rest| &rest[..2]).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn replies_follow_msh_15_and_16() {
        for (kind, accept, application, stored, failed) in [
            ("ORU^R01", "", "", "AA", "AR"),
            ("ORU^R01", "0", "2", "AA", "AR"),
            ("ORU^R01", "NE", "AL", "AA", "AR"),
            ("ORU^R01", "AL", "NE", "CA", "CE"),
            ("ORU^R01", "AL", "AL", "CA AA", "CE"),
            ("ORU^R01", "NE", "NE", "", ""),
            ("ORU^R01", "ER", "SU", "AA", "CE"),
            ("ORU^R01", "SU", "ER", "CA", "AR"),
            ("ACK^R01", "", "", "", ""),
            ("ACK^R01", "AL", "AL", "CA", "CE"),
            ("QBP^Q11", "NE", "NE", "AA", "AR"),
        ] {
            let mut harness = harness_with(dialect());
            let message = message(kind, accept, application);
            assert_eq!(codes(&harness.send(&message)), stored, "{kind} {accept}/{application}");
            harness.outcome = CommitOutcome::Failed;
            assert_eq!(codes(&harness.send(&message)), failed, "{kind} {accept}/{application}");
        }
    }

    #[test]
    fn ack_mirrors_the_senders_header() {
        let mut harness = harness_with(dialect());
        let reply =
            harness.send(b"\x0bMSH#$~\\&#caf\xe9#B#C#D#1##ORU$R01#9#Q#2.3.1####2##8859/1\x1c");
        let expected = b"\x0bMSH#$~\\&#C#D#caf\xe9#B#19700101000000+0000##ACK$R01#0000000000000001#Q#2.3.1####2##8859/1\rMSA#AA#9\r\x1c\r";
        assert_eq!(reply.escape_ascii().to_string(), expected.escape_ascii().to_string());
        assert!(
            String::from_utf8_lossy(&harness.send(&message("ORU^R01", "", "")))
                .contains("|ACK^R01^ACK|")
        );
    }

    #[test]
    fn settings_force_one_aa_and_add_the_commit_acknowledgement() {
        let mut harness = harness_with(Dialect {
            ack: AckStyle::SingleAa,
            mllp_release: MllpRelease::Two,
            ..dialect()
        });
        let reply = harness.send(&message("ORU^R01", "AL", "NE"));
        assert!(reply.starts_with(b"\x0b\x06\x1c\r\x0bMSH"));
        assert_eq!(codes(&reply), "AA");
        assert_eq!(harness.send(b"\x0b\x06\x1c\r"), b"");
        assert_eq!(harness.events.len(), 1);
    }

    #[test]
    fn queries_hear_that_there_are_no_orders() {
        let mut harness = harness_with(dialect());
        let mut ask =
            |text: &str| String::from_utf8(harness.send(&mllp::frame(text.as_bytes()))).unwrap();
        let reply = ask("MSH|^~\\&|A||||1||QBP^Q11|5|P|2.5.1\rQPD|WOS^Work|tag1|S1\rRCP|I");
        assert!(reply.contains("|RSP^K11^RSP_K11|"));
        assert!(
            reply.ends_with("\rMSA|AA|5\rQAK|tag1|NF|WOS^Work\rQPD|WOS^Work|tag1|S1\r\x1c\r"),
            "{reply:?}"
        );
        let reply = ask("MSH|^~\\&|A||||1||QRY^Q02|6|P|2.3.1\rQRD|1|R|D|1|||RD|S2|OTH");
        assert!(reply.contains("|QCK^Q02|") && reply.contains("\rQAK|SR|NF\r"));
    }

    #[test]
    fn batch_gives_an_event_for_each_message_and_one_frame_of_replies() {
        let mut harness = harness_with(dialect());
        let content = b"BHS|^~\\&\rMSH|^~\\&|A||||1||ORU^R01|1|P|2.5\rMSH|^~\\&|A||||1||ORU^R01|2|P|2.5\rBTS|2\r";
        let reply = harness.send(&mllp::frame(content));
        assert!(reply.starts_with(b"\x0bBHS|") && reply.ends_with(b"MSA|AA|2\rBTS|2\r\x1c\r"));
        assert_eq!(harness.payloads(), [content, content]);
        assert_ne!(harness.events[0].fingerprint, harness.events[1].fingerprint);
    }

    #[test]
    fn oversized_message_is_refused_at_once_and_the_next_is_served() {
        let mut harness = harness_with(Dialect { max_message_bytes: 100, ..dialect() });
        let reply = harness
            .send(&[&b"\x0bMSH|^~\\&|A||||1||ORU^R01|1|P|2.5\rOBX|"[..], &[b'x'; 500]].concat());
        assert_eq!(codes(&reply), "AR");
        assert_eq!(harness.send(&[b'x'; 5000]), b"");
        assert_eq!(harness.session.buffered(), 0);
        assert_eq!(
            codes(&harness.send(&[&b"\x1c\r"[..], &message("ORU^R01", "", "")].concat())),
            "AA"
        );
        assert_eq!(
            harness.codes(),
            ["INSTRUMENT_MESSAGE_INCOMPLETE", "INSTRUMENT_RESULT_RECEIVED"]
        );
    }

    #[test]
    fn stalled_frame_and_unframed_text_are_both_kept() {
        let mut harness = harness_with(dialect());
        harness.send(b"MSH|^~\\&|unframed");
        harness.wait(2);
        harness.send(b"\x0bMSH|^~\\&|stalled");
        harness.wait(31);
        assert_eq!(
            harness.codes(),
            ["INSTRUMENT_MESSAGE_INVALID", "INSTRUMENT_MESSAGE_INCOMPLETE"]
        );
        assert_eq!(harness.payloads(), [&b"MSH|^~\\&|unframed"[..], b"MSH|^~\\&|stalled"]);
    }

    #[test]
    fn garbled_and_empty_frames_fold_into_few_events() {
        let mut harness = harness_with(dialect());
        harness.send(&b"\xf8\x0b\x80\xfe\x0b\xe0\x1c".repeat(100));
        harness.wait(2);
        harness.send(&b"\x0b\x1c\r".repeat(100));
        harness.close();
        assert_eq!(
            harness.payloads().iter().map(|bytes| bytes.len()).collect::<Vec<_>>(),
            [700, 0, 297]
        );
    }

    proptest! {
        #![proptest_config(fixed_seed())]

        #[test]
        fn any_split_gives_the_same_events_and_replies((whole, chunks) in traffic(&[
            b"\x0b", b"\x1c\r", b"\x1c", b"\r", b"\n", b"\0", b"BHS|^~\\&\r", b"\xe5\xbc\xa0\\S\\", b"MSH|^~&|",
            b"\x0bMSH|^~\\&|A||||1||ORU^R01|1|P|2.5|||AL|AL\r", b"MSH|^~\\&|A||||1||QBP^Q11|2|P|2.5\r",
            b"PID|1||P1234||M\xfcller\r", b"OBR|1||S1\r", b"OBX|1|NM|K||4\r", b"QPD|a|b|c",
        ])) {
            let run = |chunks: &[Vec<u8>]| harness_with(Dialect { max_message_bytes: 200, ..dialect() }).play(chunks);
            prop_assert_eq!(run(&[whole]), run(&chunks));
        }
    }
}
