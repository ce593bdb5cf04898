//! Decodes both directions of an HL7 link, for a relay or tap.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::describe::{describe, describe_cut};
use super::message::{Hl7Batch, Message};
use super::mllp::{self, Deframed, Deframer};
use super::reply::{AckCode, ReplyKind, required_replies, verdict};
use crate::audit::{Direction, Draft, EventCode, Payload};
use crate::instrument::message::{CutReason, Dialect, Protocol, is_code, unparsed_event};
use crate::instrument::observer::{
    CorrelationKey, Exchanges, ExpectedReplies, Holding, ObservedReply, ProtocolDecoder,
};
use crate::instrument::session::{Acknowledgement, CommitOutcome, MAX_TAP_SKEW, Verdict, earliest};

/// The segments of an acknowledgement that only acknowledges.
const ACK_SEGMENTS: [&str; 4] = ["MSH", "SFT", "UAC", "MSA"];

const MAX_EARLY_ACKS: usize = 64;

/// Finds the messages in each direction, and pairs each with its acknowledgement.
pub(crate) struct Conversation {
    dialect: Arc<Dialect>,
    deframers: [Deframer; 2],
    /// Acknowledgements that were read before their messages. This happens when a tap reads two
    /// lines.
    early_acks: VecDeque<EarlyAck>,
    /// The last acknowledgements that asked to be acknowledged in turn, as in HL7's enhanced mode.
    answerable_acks: VecDeque<(Direction, CorrelationKey)>,
}

struct EarlyAck {
    from: Direction,
    key: CorrelationKey,
    observed: ObservedReply,
    content: Payload,
}

impl Conversation {
    pub(crate) fn new(dialect: Arc<Dialect>) -> Self {
        Self {
            deframers: Direction::BOTH.map(|from| Deframer::new(from, &dialect)),
            dialect,
            early_acks: VecDeque::new(),
            answerable_acks: VecDeque::new(),
        }
    }

    fn drain(&mut self, from: Direction, now: Duration, exchanges: &mut Exchanges) {
        exchanges.record_skipped(self.deframers[from.index()].take_skipped());
        while let Some(item) = self.deframers[from.index()].poll() {
            match item {
                Deframed::Frame(content)
                    if content == mllp::COMMIT_ACK || content == mllp::COMMIT_NAK => {}
                Deframed::Frame(content) => {
                    self.read_frame(from, &Payload::new(content), now, exchanges)
                }
                Deframed::Cut(content, cut) => {
                    let content = Payload::new(content);
                    let first = Hl7Batch::split(content.bytes())
                        .messages
                        .first()
                        .map(|bytes| Message::decode(bytes, self.dialect.charset));
                    let key = first.map_or(CorrelationKey::Oldest, |message| {
                        correlation_key(message.header().raw(10))
                    });
                    exchanges.begin(
                        describe_cut(&content, cut, from, &self.dialect),
                        from,
                        key,
                        ExpectedReplies::None,
                        now,
                    );
                }
                Deframed::Noise(draft) => exchanges.record(*draft),
            }
        }
    }

    fn read_frame(
        &mut self,
        from: Direction,
        content: &Payload,
        now: Duration,
        exchanges: &mut Exchanges,
    ) {
        let drafts = describe(content, from, &self.dialect);
        let messages = Hl7Batch::split(content.bytes()).messages;
        if drafts.len() != messages.len() {
            for draft in drafts {
                exchanges.begin(draft, from, CorrelationKey::Oldest, ExpectedReplies::None, now);
            }
            return;
        }
        for (mut draft, bytes) in drafts.into_iter().zip(messages) {
            let message = Message::decode(bytes, self.dialect.charset);
            // An ACK normally gets no event of its own. If we cannot read the LIS's side, the
            // instrument's ACK does get one, because nothing else would record it.
            let is_ack = message.kind().0 == "ACK"
                && (exchanges.is_two_sided() || from == Direction::Outbound);
            let Some((answered_key, observed)) = read_reply(&message, content, now) else {
                self.begin(draft, &message, from, now, exchanges);
                continue;
            };
            // The LIS may be answering bytes that we could not read as a frame, so they end here.
            self.deframers[from.opposite().index()].flush_noise();
            self.drain(from.opposite(), now, exchanges);
            exchanges.record_acknowledgement(
                if observed.verdict.code == EventCode::INSTRUMENT_MESSAGE_ACCEPTED {
                    Acknowledgement::Positive
                } else {
                    Acknowledgement::Negative
                },
            );
            draft.tx_id = exchanges.tx_id(from.opposite(), &answered_key);
            if draft.tx_id.is_some() {
                exchanges.apply_reply(from.opposite(), &answered_key, observed);
            } else if is_ack {
                self.early_acks.push_back(EarlyAck {
                    from,
                    key: answered_key,
                    observed,
                    content: content.clone(),
                });
                self.expire_early_acks(exchanges, |_, count| count > MAX_EARLY_ACKS);
            }
            if !is_ack {
                self.begin(draft, &message, from, now, exchanges);
            } else if matches!(message.header().raw(15), "AL" | "SU") {
                if self.answerable_acks.len() >= MAX_EARLY_ACKS {
                    self.answerable_acks.pop_front();
                }
                self.answerable_acks.push_back((from, correlation_key(message.header().raw(10))));
            }
            self.drop_acks_of_acks();
        }
    }

    fn begin(
        &mut self,
        draft: Draft,
        message: &Message<'_>,
        from: Direction,
        now: Duration,
        exchanges: &mut Exchanges,
    ) {
        let expected = match required_replies(message, CommitOutcome::Stored, self.dialect.ack)[..]
        {
            [] => ExpectedReplies::None,
            // In HL7's original acknowledgement mode, a reply gets no reply.
            [ReplyKind::Ack(AckCode::ApplicationAccept)] if message.find("MSA").is_some() => {
                ExpectedReplies::None
            }
            [_] => ExpectedReplies::One,
            _ => ExpectedReplies::Two,
        };
        let key = correlation_key(message.header().raw(10));
        exchanges.begin(draft, from, key.clone(), expected, now);
        while let Some(index) =
            self.early_acks.iter().position(|early| early.from != from && early.key == key)
            && exchanges.tx_id(from, &key).is_some()
            && let Some(early) = self.early_acks.remove(index)
        {
            exchanges.apply_reply(from, &key, early.observed);
        }
    }

    /// An acknowledgement has no event, so a plain positive reply to it has no verdict to give.
    fn drop_acks_of_acks(&mut self) {
        self.early_acks.retain(|early| {
            let answered = (early.from.opposite(), early.key.clone());
            early.observed.verdict.payload.is_some() || !self.answerable_acks.contains(&answered)
        });
    }

    /// Records each acknowledgement whose message did not come in time as noise, with its bytes.
    fn expire_early_acks(
        &mut self,
        exchanges: &mut Exchanges,
        is_over: impl Fn(&EarlyAck, usize) -> bool,
    ) {
        while self.early_acks.front().is_some_and(|early| is_over(early, self.early_acks.len()))
            && let Some(EarlyAck { from, content, .. }) = self.early_acks.pop_front()
        {
            let draft = unparsed_event(EventCode::LINK_NOISE_SKIPPED, Protocol::Hl7, from, content);
            exchanges.record(
                draft
                    .with("cause", "unmatched_reply")
                    .because("an acknowledgement of no message that was seen"),
            );
        }
    }
}

impl ProtocolDecoder for Conversation {
    fn handle_input(
        &mut self,
        from: Direction,
        bytes: &[u8],
        now: Duration,
        exchanges: &mut Exchanges,
    ) {
        self.deframers[from.index()].handle_input(bytes, now);
        self.drain(from, now, exchanges);
    }

    fn handle_timeout(&mut self, now: Duration, exchanges: &mut Exchanges) {
        for from in Direction::BOTH {
            self.deframers[from.index()].handle_timeout(now);
            self.drain(from, now, exchanges);
        }
        self.expire_early_acks(exchanges, |early, _| early.observed.at + MAX_TAP_SKEW <= now);
    }

    fn cut_unfinished(
        &mut self,
        from: Direction,
        cut: CutReason,
        now: Duration,
        exchanges: &mut Exchanges,
    ) {
        self.deframers[from.index()].abort(cut);
        self.drain(from, now, exchanges);
        self.expire_early_acks(exchanges, |early, _| {
            early.from != from || cut == CutReason::TooLarge
        });
    }

    fn holding(&self, from: Direction) -> Holding {
        let has_early_ack = self.early_acks.iter().any(|early| early.from == from);
        Holding::input_if(has_early_ack || self.deframers[from.index()].buffered() > 0)
    }

    fn last_boundary(&self, bytes: &[u8]) -> Option<usize> {
        mllp::last_boundary(bytes)
    }

    fn poll_timeout(&self) -> Option<Duration> {
        let [inbound, outbound] = self.deframers.each_ref().map(Deframer::poll_timeout);
        earliest([
            inbound,
            outbound,
            self.early_acks.front().map(|early| early.observed.at + MAX_TAP_SKEW),
        ])
    }

    fn buffered(&self) -> usize {
        let early: usize = self.early_acks.iter().map(|early| early.content.bytes().len()).sum();
        early + self.deframers.iter().map(Deframer::buffered).sum::<usize>()
    }
}

fn correlation_key(control_id: &str) -> CorrelationKey {
    match control_id.trim() {
        "" => CorrelationKey::Oldest,
        id => CorrelationKey::ControlId(crate::audit::shorten(id, 200).into()),
    }
}

/// Reads a reply: the key of the message that it answers, and its verdict on that message.
fn read_reply(
    reply: &Message<'_>,
    content: &Payload,
    now: Duration,
) -> Option<(CorrelationKey, ObservedReply)> {
    let mut observed = match verdict(reply)? {
        Verdict::Accepted(code) => {
            ObservedReply { is_provisional: code == "CA", ..ObservedReply::new(true, &code, now) }
        }
        Verdict::Rejected(code) => ObservedReply::new(false, &code, now),
        Verdict::Unanswered | Verdict::NoReplyExpected => return None,
    };
    if observed.verdict.code == EventCode::INSTRUMENT_MESSAGE_REJECTED {
        // Only the error numbers of HL7 table 0357 go into the event. The reason in words may name
        // the patient, so it stays in the payload.
        let errors = reply.segments().filter(|segment| segment.name == "ERR");
        let codes =
            errors.filter_map(|error| error.component(3, 1).or_else(|| error.component(1, 4)));
        let codes: Vec<String> = codes
            .filter(|code| code.len() <= 3 && is_code(code))
            .take(16)
            .map(Into::into)
            .collect();
        observed.verdict = observed
            .verdict
            .with("error_codes", (!codes.is_empty()).then_some(codes))
            .with_payload(content.clone());
    } else if !observed.is_provisional
        && reply.kind().0 == "ACK"
        && reply.segments().any(|segment| !ACK_SEGMENTS.contains(&segment.name))
    {
        // It says more than a verdict can, such as a warning, and it gets no event of its own.
        observed.verdict = observed.verdict.with_payload(content.clone());
    }
    Some((correlation_key(reply.find("MSA")?.raw(2)), observed))
}
