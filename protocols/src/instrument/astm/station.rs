//! One end of an ASTM link, which takes turns with the other to send and to receive.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::frame::{self, ACK, NAK, STX};
use super::frame_receiver::{FrameOutcome, FrameReceiver, Phase};
use super::lexer::{Lexer, Token};
use super::message::{Message, is_header};
use super::transmitter::Transmitter;
use crate::audit::{Direction, Draft, EventCode};
use crate::instrument::message::record::with_cr_line_ends;
use crate::instrument::message::{CutReason, Dialect, Protocol};
use crate::instrument::session::{
    Acknowledgement, CommitOutcome, Entry, Now, Output, Session, Verdict, earliest,
};

const REPLY_TIMEOUT: Duration = Duration::from_secs(15);

/// After both ends send ENQ at once, the instrument should send another a second later. Some do
/// not, and wait for a reply to the first. They get their ACK after this long.
const CONTENTION_WAIT: Duration = Duration::from_secs(2);

/// The most answers to queries that may wait to be sent.
const MAX_QUEUED_ANSWERS: usize = 64;

/// The [`Session`] for either end of an ASTM link: the host or the instrument.
pub struct Station {
    role: StationRole,
    dialect: Arc<Dialect>,
    lexer: Lexer,
    receiver: FrameReceiver,
    transmitter: Transmitter,
    outputs: VecDeque<Output>,
    pending_commit: Option<PendingCommit>,
    /// When to acknowledge an ENQ that was sent at the same time as ours.
    contention_deadline: Option<Duration>,
    deferred: Option<DeferredInput>,
    /// When this end last replied. The receive timeout counts from then.
    last_replied: Duration,
}

enum StationRole {
    Host,
    Instrument {
        /// For each transmission not yet sent, whether it is a query.
        query_flags: VecDeque<bool>,
        answer_deadline: Option<Duration>,
        timeout: Duration,
    },
}

/// What to send once the current commit has ended.
struct PendingCommit {
    frame_outcome: Option<FrameOutcome>,
    answers: Vec<Vec<u8>>,
    is_unframed: bool,
}

/// A timeout or a close. It is handled after the tokens that came before it.
#[derive(Clone, Copy)]
enum DeferredInput {
    Timeout,
    Close,
}

impl Station {
    /// The LIS's end. It stores each frame before it acknowledges it, and answers a query with "no
    /// information".
    pub fn host(dialect: Arc<Dialect>) -> Self {
        Self::new(StationRole::Host, Direction::Inbound, dialect, REPLY_TIMEOUT)
    }

    /// The instrument's end, which sends a file: frames as they were captured, or plain records.
    pub fn instrument(file: &[u8], dialect: Arc<Dialect>, timeout: Duration) -> Self {
        let transmissions = transmissions(file);
        let is_query = |frames: &Vec<Vec<u8>>| {
            let text = |frame: &Vec<u8>| {
                frame.get(2..frame.len().saturating_sub(5)).unwrap_or_default().to_vec()
            };
            Message::decode(&frames.iter().flat_map(text).collect::<Vec<_>>(), None).wants_answer()
        };
        let query_flags = transmissions.iter().map(is_query).collect();
        let role = StationRole::Instrument { query_flags, answer_deadline: None, timeout };
        let mut station = Self::new(role, Direction::Outbound, dialect, timeout);
        transmissions.into_iter().for_each(|frames| station.transmitter.enqueue(frames));
        station
    }

    fn new(
        role: StationRole,
        receives: Direction,
        dialect: Arc<Dialect>,
        reply_timeout: Duration,
    ) -> Self {
        Self {
            role,
            lexer: Lexer::default(),
            receiver: FrameReceiver::new(receives, dialect.clone()),
            dialect,
            transmitter: Transmitter::new(reply_timeout),
            outputs: VecDeque::new(),
            pending_commit: None,
            contention_deadline: None,
            deferred: None,
            last_replied: Duration::ZERO,
        }
    }

    fn handle_token(&mut self, token: Token, now: Now) {
        if self.transmitter.handle_reply(&token, now.elapsed) {
            return;
        }
        let is_unframed = self.receiver.phase() == Phase::Unframed;
        let mut frame_outcome = None;
        match token {
            Token::Enq if self.transmitter.is_enquiring() => self.handle_contention(now.elapsed),
            Token::Enq => self.grant_line(now.elapsed),
            Token::Eot => {
                self.contention_deadline = None;
                self.receiver.end(CutReason::Ended);
            }
            Token::Frame(frame) => {
                if self.contention_deadline.take().is_some() {
                    self.receiver.begin();
                }
                frame_outcome = Some(self.receiver.handle_frame(frame, now.elapsed));
            }
            Token::Fragment(bytes) => self.receiver.handle_fragment(&bytes, now.elapsed),
            Token::UnframedHeader(text) => self.receiver.handle_unframed_header(&text, now.elapsed),
            Token::Text(text) => self.receiver.handle_text(&text, now.elapsed),
            Token::Ack | Token::Nak => {}
        }
        self.commit(frame_outcome, is_unframed, now);
    }

    /// Both ends sent ENQ. The instrument wins.
    fn handle_contention(&mut self, now: Duration) {
        match self.role {
            StationRole::Host => {
                self.transmitter.yield_line(now);
                self.contention_deadline = Some(now + CONTENTION_WAIT);
            }
            StationRole::Instrument { .. } => {
                self.transmitter.yield_line(now + Duration::from_secs(1))
            }
        }
    }

    fn grant_line(&mut self, now: Duration) {
        self.contention_deadline = None;
        self.transmitter.yield_line(now);
        self.receiver.begin();
        self.reply(ACK, now);
        if let StationRole::Instrument { answer_deadline, .. } = &mut self.role {
            *answer_deadline = None;
        }
    }

    fn handle_deferred(&mut self, deferred: DeferredInput, now: Now) {
        let is_unframed = self.receiver.phase() == Phase::Unframed;
        let is_due = |deadline: &mut Duration| *deadline <= now.elapsed;
        match deferred {
            DeferredInput::Timeout => {
                self.receiver.handle_timeout(self.quiet_since(), now.elapsed);
                self.transmitter.handle_timeout(now.elapsed);
                if self.contention_deadline.take_if(is_due).is_some() {
                    self.grant_line(now.elapsed);
                }
                if let StationRole::Instrument { answer_deadline, .. } = &mut self.role {
                    answer_deadline.take_if(is_due);
                }
            }
            DeferredInput::Close => {
                self.receiver.abort(CutReason::Closed);
                self.transmitter.handle_close();
            }
        }
        self.commit(None, is_unframed, now);
    }

    /// Outputs the receiver's entries for a commit. Any reply waits until the commit has ended.
    fn commit(&mut self, frame_outcome: Option<FrameOutcome>, is_unframed: bool, now: Now) {
        let mut entries = self.receiver.take_entries();
        let answers =
            entries.iter_mut().filter_map(|entry| self.answer_query(entry, now)).collect();
        self.pending_commit = Some(PendingCommit { frame_outcome, answers, is_unframed });
        match entries.is_empty() {
            true => self.handle_commit(CommitOutcome::Stored, now),
            false => self.outputs.push_front(Output::Commit(entries)),
        }
    }

    fn answer_query(&self, entry: &mut Entry, now: Now) -> Option<Vec<u8>> {
        let Entry::Event(draft) = entry else { return None };
        let payload =
            draft.payload.clone().filter(|_| draft.code == EventCode::INSTRUMENT_QUERY_RECEIVED)?;
        let query = Message::decode(payload.bytes(), self.dialect.charset);
        (query.wants_answer() && self.transmitter.queued() < MAX_QUEUED_ANSWERS).then(|| {
            draft.context.set("reply", "no_information");
            query.no_information(now.wall)
        })
    }

    fn reply(&mut self, byte: u8, now: Duration) {
        self.last_replied = now;
        self.outputs.push_back(Output::Write(vec![byte]));
    }

    fn quiet_since(&self) -> Duration {
        self.lexer.last_input().max(self.last_replied)
    }

    /// As the host, records an event if an answer was not accepted. As the instrument, outputs
    /// every verdict.
    fn report_verdict(&mut self, verdict: Verdict, now: Duration) -> Option<Output> {
        let is_accepted = matches!(verdict, Verdict::Accepted(_));
        match &mut self.role {
            StationRole::Instrument { query_flags, answer_deadline, timeout } => {
                *answer_deadline =
                    (query_flags.pop_front() == Some(true) && is_accepted).then(|| now + *timeout);
                Some(Output::Sent(verdict))
            }
            StationRole::Host if is_accepted => None,
            StationRole::Host => {
                let draft = Draft::new(EventCode::INSTRUMENT_REPLY_FAILED)
                    .with("protocol", Protocol::Astm.as_str())
                    .with(
                        "cause",
                        if verdict == Verdict::Unanswered { "unanswered" } else { "rejected" },
                    )
                    .because(
                        "the instrument did not take the \"no information\" answer to its query",
                    );
                Some(Output::Commit(vec![draft.into()]))
            }
        }
    }

    fn answer_deadline(&self) -> Option<Duration> {
        match self.role {
            StationRole::Instrument { answer_deadline, .. } => answer_deadline,
            StationRole::Host => None,
        }
    }

    fn is_line_free(&self) -> bool {
        self.receiver.phase() == Phase::Idle
            && self.contention_deadline.is_none()
            && self.lexer.buffered() == 0
            && self.answer_deadline().is_none()
    }
}

impl Session for Station {
    fn handle_input(&mut self, bytes: &[u8], now: Now) {
        self.lexer.handle_input(bytes, now.elapsed);
    }

    fn handle_timeout(&mut self, now: Now) {
        self.lexer.handle_timeout(self.dialect.receive_timeout, now.elapsed);
        self.deferred = Some(DeferredInput::Timeout);
    }

    fn handle_close(&mut self) {
        self.lexer.flush();
        self.deferred = Some(DeferredInput::Close);
    }

    fn handle_commit(&mut self, outcome: CommitOutcome, now: Now) {
        let Some(PendingCommit { frame_outcome, answers, is_unframed }) =
            self.pending_commit.take()
        else {
            return;
        };
        match (frame_outcome, outcome) {
            (Some(FrameOutcome::Accepted), CommitOutcome::Stored) => {
                self.receiver.confirm();
                self.reply(ACK, now.elapsed);
                self.outputs.push_back(Output::Replied(Acknowledgement::Positive));
            }
            (Some(FrameOutcome::Accepted), CommitOutcome::Failed) => {
                self.receiver.undo();
                return self.reply(NAK, now.elapsed);
            }
            (Some(FrameOutcome::Duplicate), _) => self.reply(ACK, now.elapsed),
            (Some(FrameOutcome::Refused), _) => {
                self.reply(NAK, now.elapsed);
                self.outputs.push_back(Output::Replied(Acknowledgement::Negative));
            }
            (Some(FrameOutcome::Ignored) | None, _) => {}
        }
        for answer in answers {
            match is_unframed {
                true => self.outputs.push_back(Output::Write(answer)),
                false => self.transmitter.enqueue(frame::encode_all(&answer)),
            }
        }
    }

    fn poll_output(&mut self, now: Now) -> Option<Output> {
        loop {
            let output = match self.outputs.pop_front().or_else(|| self.transmitter.poll_output()) {
                Some(Output::Sent(verdict)) => self.report_verdict(verdict, now.elapsed),
                Some(output) => Some(output),
                None => {
                    if let Some(token) = self.lexer.poll() {
                        self.handle_token(token, now);
                    } else if let Some(deferred) = self.deferred.take() {
                        self.handle_deferred(deferred, now);
                    } else {
                        if self.is_line_free() {
                            self.transmitter.start(now.elapsed);
                        }
                        return self.transmitter.poll_output();
                    }
                    None
                }
            };
            if output.is_some() {
                return output;
            }
        }
    }

    fn poll_timeout(&self) -> Option<Duration> {
        earliest([
            self.lexer.poll_timeout(self.dialect.receive_timeout),
            self.receiver.poll_timeout(self.quiet_since()),
            self.transmitter.poll_timeout(),
            self.contention_deadline,
            self.answer_deadline(),
        ])
    }

    fn buffered(&self) -> usize {
        self.lexer.buffered() + self.receiver.buffered()
    }

    fn is_finished(&self) -> bool {
        matches!(self.role, StationRole::Instrument { .. })
            && self.transmitter.queued() == 0
            && self.is_line_free()
    }
}

/// Splits a file into transmissions. Each is a list of frames.
fn transmissions(file: &[u8]) -> Vec<Vec<Vec<u8>>> {
    let mut transmissions: Vec<Vec<Vec<u8>>> = vec![Vec::new()];
    let mut add = |is_first: bool, part: Vec<u8>| {
        if is_first {
            transmissions.push(Vec::new());
        }
        if let Some(parts) = transmissions.last_mut() {
            parts.push(part);
        }
    };
    if file.contains(&STX) {
        let mut lexer = Lexer::default();
        lexer.handle_input(file, Duration::ZERO);
        lexer.flush();
        let mut is_first = false;
        while let Some(token) = lexer.poll() {
            match token {
                Token::Enq | Token::Eot => is_first = true,
                Token::Frame(frame) => {
                    add(std::mem::take(&mut is_first), [&frame.raw[..], b"\r\n"].concat())
                }
                _ => {}
            }
        }
    } else {
        for record in with_cr_line_ends(file).split_inclusive(|byte| *byte == b'\r') {
            add(is_header(record), record.to_vec());
        }
        transmissions
            .iter_mut()
            .for_each(|records| *records = frame::encode_all(&records.concat()));
    }
    transmissions.retain(|frames| !frames.is_empty());
    transmissions
}

#[cfg(test)]
mod tests;
