//! Both directions of an HL7 link, as a bystander hears them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::describe::{describe, describe_cut};
use super::message::{Batch, Message};
use super::mllp::{self, Deframer, Item};
use super::reply::{Reply as Owed, owed};
use super::sender::verdict;
use crate::audit::{Direction, Draft, EventCode, Payload};
use crate::instrument::message::{CutReason, Dialect, Protocol, is_code, unparsed_event};
use crate::instrument::observer::{
    CorrelationKey, Exchanges, ExpectedReplies, ObservedReply, ProtocolDecoder,
};
use crate::instrument::session::{Acknowledgement, CommitOutcome, MAX_TAP_SKEW, Verdict, earliest};

const MAX_EARLY: usize = 64;

pub(crate) struct Conversation {
    dialect: Arc<Dialect>,
    deframers: [Deframer; 2],
    /// Acknowledgements of messages not yet seen. On a tap's two lines, either may be read first.
    early: VecDeque<Early>,
}

struct Early {
    from: Direction,
    key: CorrelationKey,
    answer: ObservedReply,
    content: Payload,
}

impl Conversation {
    pub(crate) fn new(dialect: Arc<Dialect>) -> Self {
        Self {
            deframers: Direction::BOTH.map(|from| Deframer::new(from, &dialect)),
            dialect,
            early: VecDeque::new(),
        }
    }

    fn drain(&mut self, from: Direction, now: Duration, exchanges: &mut Exchanges) {
        while let Some(item) = self.deframers[from.index()].poll() {
            match item {
                Item::Frame(content)
                    if content == mllp::COMMIT_ACK || content == mllp::COMMIT_NAK => {}
                Item::Frame(content) => {
                    self.read_frame(from, &Payload::new(content), now, exchanges)
                }
                Item::Cut(content, cut) => {
                    let content = Payload::new(content);
                    let first = Batch::split(content.bytes())
                        .messages
                        .first()
                        .map(|bytes| Message::decode(bytes, self.dialect.charset));
                    let key = first
                        .map_or(CorrelationKey::Oldest, |message| key(message.header().raw(10)));
                    exchanges.begin(
                        describe_cut(&content, cut, from, &self.dialect),
                        from,
                        key,
                        ExpectedReplies::None,
                        now,
                    );
                }
                Item::Noise(draft) => exchanges.record(*draft),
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
        let (drafts, messages) =
            (describe(content, from, &self.dialect), Batch::split(content.bytes()).messages);
        if drafts.len() != messages.len() {
            return drafts.into_iter().for_each(|draft| {
                exchanges.begin(draft, from, CorrelationKey::Oldest, ExpectedReplies::None, now)
            });
        }
        for (mut draft, bytes) in drafts.into_iter().zip(messages) {
            let message = Message::decode(bytes, self.dialect.charset);
            // With the LIS unheard, nothing else would show that the instrument acknowledged.
            let is_ack = message.kind().0 == "ACK"
                && (exchanges.is_two_sided() || from == Direction::Outbound);
            let Some((answered, answer)) = answer(&message, content, now) else {
                self.begin(draft, &message, from, now, exchanges);
                continue;
            };
            // The LIS may be answering bytes that we could not read as a frame.
            self.deframers[from.opposite().index()].flush_noise();
            self.drain(from.opposite(), now, exchanges);
            exchanges.record_acknowledgement(
                if answer.verdict.code == EventCode::INSTRUMENT_MESSAGE_ACCEPTED {
                    Acknowledgement::Positive
                } else {
                    Acknowledgement::Negative
                },
            );
            draft.tx_id = exchanges.tx_id(from.opposite(), &answered);
            if draft.tx_id.is_some() {
                exchanges.apply_reply(from.opposite(), &answered, answer);
            } else if is_ack {
                self.early.push_back(Early {
                    from,
                    key: answered,
                    answer,
                    content: content.clone(),
                });
                self.drop_early(exchanges, |_, count| count > MAX_EARLY);
            }
            if !is_ack {
                self.begin(draft, &message, from, now, exchanges);
            }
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
        let expected = match owed(message, CommitOutcome::Stored, self.dialect.ack)[..] {
            [] => ExpectedReplies::None,
            // A reply is owed none of its own in the original mode.
            [Owed::Ack("AA")] if message.find("MSA").is_some() => ExpectedReplies::None,
            [_] => ExpectedReplies::One,
            _ => ExpectedReplies::Two,
        };
        let key = key(message.header().raw(10));
        exchanges.begin(draft, from, key.clone(), expected, now);
        while let Some(index) =
            self.early.iter().position(|early| early.from != from && early.key == key)
            && exchanges.tx_id(from, &key).is_some()
            && let Some(early) = self.early.remove(index)
        {
            exchanges.apply_reply(from, &key, early.answer);
        }
    }

    /// Keeps the bytes of each acknowledgement that has waited long enough for its message.
    fn drop_early(&mut self, exchanges: &mut Exchanges, is_over: impl Fn(&Early, usize) -> bool) {
        while self.early.front().is_some_and(|early| is_over(early, self.early.len()))
            && let Some(Early { from, content, .. }) = self.early.pop_front()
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
        self.drop_early(exchanges, |early, _| early.answer.at + MAX_TAP_SKEW <= now);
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
        self.drop_early(exchanges, |early, _| early.from != from);
    }

    fn poll_timeout(&self) -> Option<Duration> {
        let [inbound, outbound] = self.deframers.each_ref().map(Deframer::poll_timeout);
        earliest([
            inbound,
            outbound,
            self.early.front().map(|early| early.answer.at + MAX_TAP_SKEW),
        ])
    }

    fn buffered(&self) -> usize {
        let early: usize = self.early.iter().map(|early| early.content.bytes().len()).sum();
        early + self.deframers.iter().map(Deframer::buffered).sum::<usize>()
    }
}

fn key(control_id: &str) -> CorrelationKey {
    match control_id.trim() {
        "" => CorrelationKey::Oldest,
        id => CorrelationKey::ControlId(crate::audit::shorten(id, 200).into()),
    }
}

/// The message that a reply names, and what it says of it.
fn answer(
    reply: &Message<'_>,
    content: &Payload,
    now: Duration,
) -> Option<(CorrelationKey, ObservedReply)> {
    let mut answer = match verdict(reply)? {
        Verdict::Accepted(code) => {
            ObservedReply { is_provisional: code == "CA", ..ObservedReply::new(true, &code, now) }
        }
        Verdict::Rejected(code) => ObservedReply::new(false, &code, now),
        Verdict::Unanswered | Verdict::NoneAsked => return None,
    };
    if answer.verdict.code == EventCode::INSTRUMENT_MESSAGE_REJECTED {
        // The numbers of HL7 table 0357. The reason in words may name the patient, so it is payload.
        let errors = reply.segments().filter(|segment| segment.name == "ERR");
        let codes =
            errors.filter_map(|error| error.component(3, 1).or_else(|| error.component(1, 4)));
        let codes: Vec<String> = codes
            .filter(|code| code.len() <= 3 && is_code(code))
            .take(16)
            .map(Into::into)
            .collect();
        answer.verdict = answer
            .verdict
            .with("error_codes", (!codes.is_empty()).then_some(codes))
            .carrying(content.clone());
    }
    Some((key(reply.find("MSA")?.raw(2)), answer))
}
