//! Both directions of an ASTM link, as a bystander hears them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::frame::Frame;
use super::frame_receiver::{Intake, Phase, Reception};
use super::lexer::{Lexer, Token};
use super::message::is_header;
use crate::audit::{Direction, EventCode, PayloadKind};
use crate::instrument::message::{CutReason, Dialect};
use crate::instrument::observer::{
    CorrelationKey, Exchanges, ExpectedReplies, ObservedReply, ProtocolDecoder,
};
use crate::instrument::session::{Acknowledgement, Entry, MAX_TAP_SKEW, earliest};

/// The most ENQs and frames, or replies, that wait for their other half.
const MAX_UNPAIRED: usize = 4096;

/// What a reply names when it follows records that came in no frame.
const BARE: CorrelationKey = CorrelationKey::Frame(0);

/// What no reply names.
const UNJUDGED: CorrelationKey = CorrelationKey::Frame(u64::MAX);

pub(crate) struct Conversation {
    sides: [Side; 2],
    patience: Duration,
}

/// What one end sends, and the replies that it gets.
struct Side {
    from: Direction,
    lexer: Lexer,
    intake: Intake,
    /// Counts frames, but not their resends.
    frames: u64,
    /// A frame that looks damaged to us. The receiver's reply decides what it is.
    doubtful: Option<Frame>,
    /// A reply names nothing, so these are paired with replies in order.
    unanswered: VecDeque<(Sent, Duration)>,
    /// Replies that were read before what they answer, as happens on a tap's two lines.
    early: VecDeque<(Acknowledgement, Duration)>,
    /// We came in after this transmission began, so its replies cannot be paired with its frames.
    is_joined_late: bool,
    /// The last reply to a frame.
    last_reply: Option<(u64, Acknowledgement, Duration)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sent {
    Enq,
    Frame(u64),
}

impl Conversation {
    pub(crate) fn new(dialect: Arc<Dialect>) -> Self {
        let side = |from| Side {
            from,
            lexer: Lexer::default(),
            intake: Intake::new(from, dialect.clone()),
            frames: 0,
            doubtful: None,
            unanswered: VecDeque::new(),
            early: VecDeque::new(),
            is_joined_late: false,
            last_reply: None,
        };
        Self { sides: Direction::BOTH.map(side), patience: dialect.receive_timeout }
    }

    fn drain(&mut self, from: Direction, now: Duration, exchanges: &mut Exchanges) {
        while let Some(token) = self.sides[from.index()].lexer.poll() {
            let [inbound, outbound] = &mut self.sides;
            let (own, other) =
                if from == Direction::Inbound { (inbound, outbound) } else { (outbound, inbound) };
            let reply = match token {
                Token::Ack => Acknowledgement::Positive,
                Token::Nak => Acknowledgement::Negative,
                // From the receiver, it accepts the frame and asks for the line.
                Token::Eot if own.intake.phase() == Phase::Idle && other.awaits_frame_reply() => {
                    Acknowledgement::Positive
                }
                Token::Enq if other.is_enquiring() => {
                    // Both asked at once. The instrument wins, and the other's ENQ is void.
                    own.hear(token, now, exchanges);
                    let loser = if from == Direction::Inbound { other } else { own };
                    loser.unanswered.clear();
                    loser.intake.end(CutReason::Ended);
                    continue;
                }
                token => {
                    own.hear(token, now, exchanges);
                    continue;
                }
            };
            other.hear_reply(reply, now, exchanges);
        }
    }
}

impl Side {
    fn is_enquiring(&self) -> bool {
        self.intake.phase() == Phase::Framed
            && self.unanswered.back().is_some_and(|(sent, _)| *sent == Sent::Enq)
    }

    fn awaits_frame_reply(&self) -> bool {
        self.intake.phase() != Phase::Idle
            && matches!(self.unanswered.back(), Some((Sent::Frame(_), _)))
    }

    fn hear(&mut self, token: Token, now: Duration, exchanges: &mut Exchanges) {
        let was_idle = self.intake.phase() == Phase::Idle;
        if was_idle && token != Token::Enq {
            // Picked up in mid-conversation: those replies were to frames that we missed.
            self.early.clear();
        }
        match token {
            Token::Enq | Token::Eot => {
                self.end(
                    if token == Token::Enq { CutReason::Restarted } else { CutReason::Ended },
                    now,
                    exchanges,
                );
                if token == Token::Enq {
                    self.intake.begin();
                    self.unanswered.pop_back_if(|(sent, _)| *sent == Sent::Enq);
                    self.expect_reply(Sent::Enq, now, exchanges);
                }
            }
            Token::Frame(frame) if self.is_joined_late || was_idle && !is_header(frame.text()) => {
                self.is_joined_late = true;
                self.intake.follow(frame, now);
            }
            Token::Frame(frame) => {
                self.settle_doubt(Some(&frame), now, exchanges);
                if frame.is_intact() || was_idle {
                    self.follow(frame, now, exchanges);
                } else {
                    self.frames += u64::from(self.intake.is_new(&frame));
                    self.doubtful = Some(frame);
                }
                self.expect_reply(Sent::Frame(self.frames), now, exchanges);
            }
            Token::Fragment(bytes) => self.intake.fragment(&bytes, now),
            Token::BareHeader(text) => self.intake.bare_header(&text, now),
            Token::Text(text) => self.intake.text(&text, now),
            Token::Ack | Token::Nak => {}
        }
        self.collect(ExpectedReplies::None, now, exchanges);
    }

    fn follow(&mut self, frame: Frame, now: Duration, exchanges: &mut Exchanges) {
        if self.intake.follow(frame, now) == Reception::Taken {
            self.frames += 1;
        }
        self.collect(ExpectedReplies::One, now, exchanges);
    }

    /// A doubtful frame with no reply is replaced by its resend, and otherwise stands.
    fn settle_doubt(&mut self, next: Option<&Frame>, now: Duration, exchanges: &mut Exchanges) {
        let Some(doubtful) = self.doubtful.take() else { return };
        let has_moved_on = next
            .and_then(Frame::number)
            .zip(doubtful.number())
            .is_some_and(|(next, own)| next == (own + 1) % 8);
        self.frames -= u64::from(self.intake.is_new(&doubtful));
        match has_moved_on {
            true => self.follow(doubtful, now, exchanges),
            false => self.intake.refuse(&doubtful, now),
        }
    }

    fn expect_reply(&mut self, sent: Sent, now: Duration, exchanges: &mut Exchanges) {
        // A sender that goes on has stopped waiting for what it sent long before.
        self.unanswered.retain(|(_, at)| now < *at + MAX_TAP_SKEW);
        self.early.retain(|(_, at)| now < *at + MAX_TAP_SKEW);
        self.unanswered.truncate(MAX_UNPAIRED);
        self.unanswered.push_back((sent, now));
        if let Some((reply, _)) = self.early.pop_front() {
            self.pair(reply, now, exchanges);
        }
    }

    fn hear_reply(&mut self, reply: Acknowledgement, now: Duration, exchanges: &mut Exchanges) {
        // The receiver did not wait for a CR LF.
        self.lexer.end_trailer();
        while let Some(token) = self.lexer.poll() {
            self.hear(token, now, exchanges);
        }
        if self.intake.phase() == Phase::Idle {
            self.unanswered.retain(|(_, at)| now < *at + MAX_TAP_SKEW);
        }
        if !self.unanswered.is_empty() {
            return self.pair(reply, now, exchanges);
        }
        // It may acknowledge bare records, or bytes that we could not read.
        self.intake.save_buffered();
        self.collect(ExpectedReplies::None, now, exchanges);
        let bare = ObservedReply::new(reply == Acknowledgement::Positive, code(reply), now);
        if !exchanges.apply_reply(self.from, &BARE, bare) && self.early.len() < MAX_UNPAIRED {
            self.early.push_back((reply, now));
        }
    }

    fn pair(&mut self, reply: Acknowledgement, now: Duration, exchanges: &mut Exchanges) {
        let frame = match self.unanswered.pop_front() {
            Some((Sent::Frame(frame), _)) => frame,
            // Busy. The sender will ask again.
            _ if reply == Acknowledgement::Negative => {
                return exchanges.record_acknowledgement(reply);
            }
            _ => return,
        };
        exchanges.record_acknowledgement(reply);
        if reply == Acknowledgement::Positive
            && self.unanswered.is_empty()
            && let Some(doubtful) = self.doubtful.take()
        {
            self.frames -= u64::from(self.intake.is_new(&doubtful));
            self.follow(doubtful, now, exchanges);
        }
        self.last_reply = Some((frame, reply, now));
        self.judge(exchanges);
    }

    /// Applies the last reply to every message that ended in its frame.
    fn judge(&self, exchanges: &mut Exchanges) {
        let Some((frame, reply, at)) = self.last_reply else { return };
        let answer = || ObservedReply {
            is_provisional: reply == Acknowledgement::Negative,
            ..ObservedReply::new(reply == Acknowledgement::Positive, code(reply), at)
        };
        exchanges.apply_reply_to_all(self.from, &CorrelationKey::Frame(frame), answer);
    }

    fn end(&mut self, cut: CutReason, now: Duration, exchanges: &mut Exchanges) {
        let last = self.frames;
        self.settle_doubt(None, now, exchanges);
        self.frames = last;
        let was_framed = self.intake.phase() == Phase::Framed && !self.is_joined_late;
        if std::mem::take(&mut self.is_joined_late) {
            self.early.clear();
        }
        self.intake.abort(cut);
        // Of a message that its own sender broke off, the receiver has said nothing.
        let was_taken = self
            .last_reply
            .is_some_and(|(frame, reply, _)| frame == last && reply == Acknowledgement::Positive);
        self.collect(
            if was_framed && !was_taken { ExpectedReplies::One } else { ExpectedReplies::None },
            now,
            exchanges,
        );
        if !was_taken {
            self.judge(exchanges);
        }
        self.last_reply = None;
        exchanges.shorten_deadlines(self.from, now + MAX_TAP_SKEW);
    }

    /// Passes on the intake's entries. `expected` says whether the last frame's reply judges them.
    fn collect(&mut self, expected: ExpectedReplies, now: Duration, exchanges: &mut Exchanges) {
        for entry in self.intake.take_entries() {
            match entry {
                Entry::Event(draft)
                    if draft.code != EventCode::LINK_NOISE_SKIPPED
                        && draft.payload_kind != PayloadKind::Noise =>
                {
                    let is_whole = draft.fingerprint.is_some();
                    let key = match expected {
                        ExpectedReplies::None if !is_whole => UNJUDGED,
                        ExpectedReplies::None => BARE,
                        _ => CorrelationKey::Frame(self.frames),
                    };
                    exchanges.begin(*draft, self.from, key, expected, now);
                }
                entry => exchanges.record(entry),
            }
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
        self.sides[from.index()].lexer.handle_input(bytes, now);
        self.drain(from, now, exchanges);
    }

    fn handle_timeout(&mut self, now: Duration, exchanges: &mut Exchanges) {
        for from in Direction::BOTH {
            self.sides[from.index()].lexer.handle_timeout(self.patience, now);
            self.drain(from, now, exchanges);
            let side = &mut self.sides[from.index()];
            if side.intake.is_silent(side.lexer.last_input(), now) {
                side.end(CutReason::Silence, now, exchanges);
            }
            side.intake.handle_timeout(side.lexer.last_input(), now);
            side.collect(ExpectedReplies::None, now, exchanges);
        }
    }

    fn cut_unfinished(
        &mut self,
        from: Direction,
        cut: CutReason,
        now: Duration,
        exchanges: &mut Exchanges,
    ) {
        self.sides[from.index()].lexer.flush();
        self.drain(from, now, exchanges);
        self.sides[from.index()].end(cut, now, exchanges);
    }

    fn poll_timeout(&self) -> Option<Duration> {
        let deadline = |side: &Side| {
            earliest([
                side.lexer.poll_timeout(self.patience),
                side.intake.poll_timeout(side.lexer.last_input()),
            ])
        };
        earliest(self.sides.each_ref().map(deadline))
    }

    fn buffered(&self) -> usize {
        self.sides.iter().map(|side| side.lexer.buffered() + side.intake.buffered()).sum()
    }
}

fn code(reply: Acknowledgement) -> &'static str {
    if reply == Acknowledgement::Positive { "ACK" } else { "NAK" }
}
