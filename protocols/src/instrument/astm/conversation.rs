//! Decodes both directions of an ASTM link, for a relay or tap.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::frame::{Frame, STX};
use super::frame_receiver::{FrameOutcome, FrameReceiver, Phase};
use super::lexer::{Lexer, Token};
use super::message::is_header;
use crate::audit::{Direction, EventCode, PayloadKind};
use crate::instrument::message::{CutReason, Dialect};
use crate::instrument::observer::{
    CorrelationKey, Exchanges, ExpectedReplies, Holding, ObservedReply, ProtocolDecoder,
};
use crate::instrument::session::{Acknowledgement, Entry, MAX_TAP_SKEW, earliest};

/// The most ENQs and frames that may wait for a reply, and the most replies that may wait for an
/// ENQ or frame.
const MAX_UNPAIRED: usize = 4096;

/// The key of a message whose records came without frames.
const UNFRAMED: CorrelationKey = CorrelationKey::Frame(0);

/// A key that no reply matches, for a message that gets no verdict.
const NEVER_MATCHED: CorrelationKey = CorrelationKey::Frame(u64::MAX);

/// Finds the messages in each direction, and pairs each frame with its ACK or NAK.
pub(crate) struct Conversation {
    sides: [LinkEnd; 2],
    receive_timeout: Duration,
}

/// What one end sends, and the replies that it gets.
struct LinkEnd {
    from: Direction,
    lexer: Lexer,
    receiver: FrameReceiver,
    /// Counts frames, but not their resends.
    frames: u64,
    /// A frame with a wrong checksum. It counts as good if the real receiver acknowledges it.
    damaged_frame: Option<Frame>,
    /// What was sent and has no reply yet. An ACK or NAK has no id, so replies are paired in order.
    unanswered: VecDeque<(Sent, Duration)>,
    /// Replies that were read before their ENQ or frame. This happens when a tap reads two lines.
    early_replies: VecDeque<(Acknowledgement, Duration)>,
    /// We started to listen in the middle of this transmission, so its replies cannot be paired
    /// with its frames.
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
        let side = |from| LinkEnd {
            from,
            lexer: Lexer::default(),
            receiver: FrameReceiver::new(from, dialect.clone()),
            frames: 0,
            damaged_frame: None,
            unanswered: VecDeque::new(),
            early_replies: VecDeque::new(),
            is_joined_late: false,
            last_reply: None,
        };
        Self { sides: Direction::BOTH.map(side), receive_timeout: dialect.receive_timeout }
    }

    fn drain(&mut self, from: Direction, now: Duration, exchanges: &mut Exchanges) {
        while let Some(token) = self.sides[from.index()].lexer.poll() {
            let [inbound, outbound] = &mut self.sides;
            let (own, other) =
                if from == Direction::Inbound { (inbound, outbound) } else { (outbound, inbound) };
            let reply = match token {
                Token::Ack => Acknowledgement::Positive,
                Token::Nak => Acknowledgement::Negative,
                // An EOT from the receiver accepts the frame and asks for the line.
                Token::Eot if own.receiver.phase() == Phase::Idle && other.awaits_frame_reply() => {
                    Acknowledgement::Positive
                }
                Token::Enq if other.is_enquiring() => {
                    // Both ends sent ENQ at once. The instrument wins, and the LIS's ENQ is
                    // ignored.
                    own.handle_token(token, now, exchanges);
                    let loser = if from == Direction::Inbound { other } else { own };
                    loser.unanswered.clear();
                    loser.receiver.end(CutReason::Ended);
                    loser.collect(ExpectedReplies::None, now, exchanges);
                    continue;
                }
                token => {
                    own.handle_token(token, now, exchanges);
                    continue;
                }
            };
            other.handle_reply(reply, now, exchanges);
        }
    }
}

impl LinkEnd {
    fn is_enquiring(&self) -> bool {
        self.receiver.phase() == Phase::Framed
            && self.unanswered.back().is_some_and(|(sent, _)| *sent == Sent::Enq)
    }

    fn awaits_frame_reply(&self) -> bool {
        self.receiver.phase() != Phase::Idle
            && matches!(self.unanswered.back(), Some((Sent::Frame(_), _)))
    }

    fn handle_token(&mut self, token: Token, now: Duration, exchanges: &mut Exchanges) {
        let was_idle = self.receiver.phase() == Phase::Idle;
        if was_idle && token != Token::Enq {
            // We joined in mid-transmission, so the early replies were to frames that we missed.
            self.early_replies.clear();
        }
        match token {
            Token::Enq | Token::Eot => {
                self.end(
                    if token == Token::Enq { CutReason::Restarted } else { CutReason::Ended },
                    now,
                    exchanges,
                );
                if token == Token::Enq {
                    self.receiver.begin();
                    self.unanswered.pop_back_if(|(sent, _)| *sent == Sent::Enq);
                    self.expect_reply(Sent::Enq, now, exchanges);
                }
            }
            Token::Frame(frame) if self.is_joined_late || was_idle && !is_header(frame.text()) => {
                self.is_joined_late = true;
                self.receiver.observe_frame(frame, now);
            }
            Token::Frame(frame) => {
                self.resolve_damaged_frame(Some(&frame), now, exchanges);
                if frame.is_intact() || was_idle {
                    self.observe_frame(frame, now, exchanges);
                } else {
                    self.frames += u64::from(self.receiver.is_new(&frame));
                    self.damaged_frame = Some(frame);
                }
                self.expect_reply(Sent::Frame(self.frames), now, exchanges);
            }
            Token::Fragment(bytes) => self.receiver.handle_fragment(&bytes, now),
            Token::UnframedHeader(text) => self.receiver.handle_unframed_header(&text, now),
            Token::Text(text) => self.receiver.handle_text(&text, now),
            Token::Ack | Token::Nak => {}
        }
        self.collect(ExpectedReplies::None, now, exchanges);
    }

    fn observe_frame(&mut self, frame: Frame, now: Duration, exchanges: &mut Exchanges) {
        if self.receiver.observe_frame(frame, now) == FrameOutcome::Accepted {
            self.frames += 1;
        }
        self.collect(ExpectedReplies::One, now, exchanges);
    }

    /// Decides about a damaged frame that was not acknowledged. If `next` has the following number,
    /// the receiver must have accepted it. Otherwise it counts as refused.
    fn resolve_damaged_frame(
        &mut self,
        next: Option<&Frame>,
        now: Duration,
        exchanges: &mut Exchanges,
    ) {
        let Some(damaged_frame) = self.damaged_frame.take() else { return };
        let has_moved_on = next
            .and_then(Frame::number)
            .zip(damaged_frame.number())
            .is_some_and(|(next, own)| next == (own + 1) % 8);
        self.frames -= u64::from(self.receiver.is_new(&damaged_frame));
        match has_moved_on {
            true => self.observe_frame(damaged_frame, now, exchanges),
            false => self.receiver.refuse(&damaged_frame, now),
        }
    }

    fn expect_reply(&mut self, sent: Sent, now: Duration, exchanges: &mut Exchanges) {
        // The sender has sent something new, so it no longer waits for replies to older frames.
        self.unanswered.retain(|(_, at)| now < *at + MAX_TAP_SKEW);
        self.early_replies.retain(|(_, at)| now < *at + MAX_TAP_SKEW);
        self.unanswered.truncate(MAX_UNPAIRED);
        self.unanswered.push_back((sent, now));
        if let Some((reply, _)) = self.early_replies.pop_front() {
            self.pair_reply(reply, now, exchanges);
        }
    }

    fn handle_reply(&mut self, reply: Acknowledgement, now: Duration, exchanges: &mut Exchanges) {
        // The receiver may reply before the frame's CR LF, so end that frame now.
        self.lexer.end_trailer();
        while let Some(token) = self.lexer.poll() {
            self.handle_token(token, now, exchanges);
        }
        if self.receiver.phase() == Phase::Idle {
            self.unanswered.retain(|(_, at)| now < *at + MAX_TAP_SKEW);
        }
        if !self.unanswered.is_empty() {
            return self.pair_reply(reply, now, exchanges);
        }
        // No frame waits for this reply. It may answer bytes that we could not read, so they end here.
        self.receiver.flush_noise();
        self.collect(ExpectedReplies::None, now, exchanges);
        let observed =
            ObservedReply::new(reply == Acknowledgement::Positive, reply_code(reply), now);
        if !exchanges.apply_reply(self.from, &UNFRAMED, observed)
            && self.early_replies.len() < MAX_UNPAIRED
        {
            self.early_replies.push_back((reply, now));
        }
    }

    fn pair_reply(&mut self, reply: Acknowledgement, now: Duration, exchanges: &mut Exchanges) {
        let frame = match self.unanswered.pop_front() {
            Some((Sent::Frame(frame), _)) => frame,
            // A NAK to an ENQ means "busy". The sender will ask again.
            _ if reply == Acknowledgement::Negative => {
                return exchanges.record_acknowledgement(reply);
            }
            _ => return,
        };
        exchanges.record_acknowledgement(reply);
        if reply == Acknowledgement::Positive
            && self.unanswered.is_empty()
            && let Some(damaged_frame) = self.damaged_frame.take()
        {
            self.frames -= u64::from(self.receiver.is_new(&damaged_frame));
            self.observe_frame(damaged_frame, now, exchanges);
        }
        self.last_reply = Some((frame, reply, now));
        self.apply_last_reply(exchanges);
    }

    /// Applies the last reply to every message that ended in its frame.
    fn apply_last_reply(&self, exchanges: &mut Exchanges) {
        let Some((frame, reply, at)) = self.last_reply else { return };
        let observed = || ObservedReply {
            is_provisional: reply == Acknowledgement::Negative,
            ..ObservedReply::new(reply == Acknowledgement::Positive, reply_code(reply), at)
        };
        exchanges.apply_reply_to_all(self.from, &CorrelationKey::Frame(frame), observed);
    }

    fn end(&mut self, cut: CutReason, now: Duration, exchanges: &mut Exchanges) {
        let last = self.frames;
        self.resolve_damaged_frame(None, now, exchanges);
        self.frames = last;
        let was_framed = self.receiver.phase() == Phase::Framed && !self.is_joined_late;
        if std::mem::take(&mut self.is_joined_late) {
            self.early_replies.clear();
        }
        self.receiver.abort(cut);
        // If the last frame was accepted and the sender then broke off, the message gets no
        // verdict.
        let was_accepted = self
            .last_reply
            .is_some_and(|(frame, reply, _)| frame == last && reply == Acknowledgement::Positive);
        self.collect(
            if was_framed && !was_accepted { ExpectedReplies::One } else { ExpectedReplies::None },
            now,
            exchanges,
        );
        if !was_accepted {
            self.apply_last_reply(exchanges);
        }
        self.last_reply = None;
        exchanges.shorten_deadlines(self.from, now + MAX_TAP_SKEW);
    }

    /// Moves the receiver's entries to `exchanges`. `expected` says whether the reply to the last
    /// frame is the verdict on their messages.
    fn collect(&mut self, expected: ExpectedReplies, now: Duration, exchanges: &mut Exchanges) {
        exchanges.record_skipped(self.receiver.take_skipped());
        for entry in self.receiver.take_entries() {
            match entry {
                Entry::Event(draft)
                    if draft.code != EventCode::LINK_NOISE_SKIPPED
                        && draft.payload_kind != PayloadKind::Noise =>
                {
                    let is_whole = draft.fingerprint.is_some();
                    let key = match expected {
                        ExpectedReplies::None if !is_whole => NEVER_MATCHED,
                        ExpectedReplies::None => UNFRAMED,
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
            self.sides[from.index()].lexer.handle_timeout(self.receive_timeout, now);
            self.drain(from, now, exchanges);
            let side = &mut self.sides[from.index()];
            if side.receiver.is_silent(side.lexer.last_input(), now) {
                side.end(CutReason::Silence, now, exchanges);
            }
            side.receiver.handle_timeout(side.lexer.last_input(), now);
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

    fn holding(&self, from: Direction) -> Holding {
        let LinkEnd { lexer, receiver, damaged_frame, .. } = &self.sides[from.index()];
        Holding::input_if(lexer.buffered() > 0 || damaged_frame.is_some() || receiver.holds_input())
    }

    fn last_boundary(&self, bytes: &[u8]) -> Option<usize> {
        let unframed_header = || memchr::memmem::rfind(bytes, b"\rH").map(|at| at + 1);
        memchr::memrchr(STX, bytes).or_else(unframed_header)
    }

    fn poll_timeout(&self) -> Option<Duration> {
        let deadline = |side: &LinkEnd| {
            earliest([
                side.lexer.poll_timeout(self.receive_timeout),
                side.receiver.poll_timeout(side.lexer.last_input()),
            ])
        };
        earliest(self.sides.each_ref().map(deadline))
    }

    fn buffered(&self) -> usize {
        self.sides.iter().map(|side| side.lexer.buffered() + side.receiver.buffered()).sum()
    }
}

fn reply_code(reply: Acknowledgement) -> &'static str {
    if reply == Acknowledgement::Positive { "ACK" } else { "NAK" }
}
