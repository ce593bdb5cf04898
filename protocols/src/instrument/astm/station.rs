//! One end of an ASTM link, which takes turns with the other to send and to receive.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::frame::{self, ACK, NAK, STX};
use super::frame_receiver::{Intake, Phase, Reception};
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

/// After both ends ask at once, the instrument asks again a second later. One that took its first
/// ENQ to stand gets its ACK after this long.
const CONTENTION_WAIT: Duration = Duration::from_secs(2);

/// The most answers that wait for the line.
const MAX_QUEUED_ANSWERS: usize = 64;

pub struct Station {
    role: Role,
    dialect: Arc<Dialect>,
    lexer: Lexer,
    intake: Intake,
    transmitter: Transmitter,
    outputs: VecDeque<Output>,
    committing: Option<Committing>,
    /// When to answer an ENQ that crossed ours.
    contention: Option<Duration>,
    interruption: Option<Interruption>,
    /// When this end last replied. The sender's silence counts from there.
    last_replied: Duration,
}

enum Role {
    Host,
    Instrument {
        /// For each transmission not yet sent, whether it asks a question.
        asks: VecDeque<bool>,
        awaits_answer_until: Option<Duration>,
        patience: Duration,
    },
}

/// What follows from the commit that is under way.
struct Committing {
    reception: Option<Reception>,
    answers: Vec<Vec<u8>>,
    is_bare: bool,
}

/// Handled after the tokens that came before it.
#[derive(Clone, Copy)]
enum Interruption {
    Timeout,
    Close,
}

impl Station {
    /// The computer's end. It stores each frame before it acknowledges it, and answers a query
    /// with "no information".
    pub fn host(dialect: Arc<Dialect>) -> Self {
        Self::new(Role::Host, Direction::Inbound, dialect, REPLY_TIMEOUT)
    }

    /// The instrument's end, which sends a file: frames as they were captured, or plain records.
    pub fn instrument(file: &[u8], dialect: Arc<Dialect>, patience: Duration) -> Self {
        let transmissions = transmissions(file);
        let asks = |frames: &Vec<Vec<u8>>| {
            let text = |frame: &Vec<u8>| {
                frame.get(2..frame.len().saturating_sub(5)).unwrap_or_default().to_vec()
            };
            Message::decode(&frames.iter().flat_map(text).collect::<Vec<_>>(), None).wants_answer()
        };
        let asks = transmissions.iter().map(asks).collect();
        let role = Role::Instrument { asks, awaits_answer_until: None, patience };
        let mut station = Self::new(role, Direction::Outbound, dialect, patience);
        transmissions.into_iter().for_each(|frames| station.transmitter.enqueue(frames));
        station
    }

    fn new(
        role: Role,
        receives: Direction,
        dialect: Arc<Dialect>,
        reply_timeout: Duration,
    ) -> Self {
        Self {
            role,
            lexer: Lexer::default(),
            intake: Intake::new(receives, dialect.clone()),
            dialect,
            transmitter: Transmitter::new(reply_timeout),
            outputs: VecDeque::new(),
            committing: None,
            contention: None,
            interruption: None,
            last_replied: Duration::ZERO,
        }
    }

    fn handle_token(&mut self, token: Token, now: Now) {
        if self.transmitter.handle_reply(&token, now.elapsed) {
            return;
        }
        let is_bare = self.intake.phase() == Phase::Bare;
        let mut reception = None;
        match token {
            Token::Enq if self.transmitter.is_enquiring() => self.contend(now.elapsed),
            Token::Enq => self.grant_line(now.elapsed),
            Token::Eot => {
                self.contention = None;
                self.intake.end(CutReason::Ended);
            }
            Token::Frame(frame) => {
                if self.contention.take().is_some() {
                    self.intake.begin();
                }
                reception = Some(self.intake.frame(frame, now.elapsed));
            }
            Token::Fragment(bytes) => self.intake.fragment(&bytes, now.elapsed),
            Token::BareHeader(text) => self.intake.bare_header(&text, now.elapsed),
            Token::Text(text) => self.intake.text(&text, now.elapsed),
            Token::Ack | Token::Nak => {}
        }
        self.commit(reception, is_bare, now);
    }

    /// Both ends sent ENQ. The instrument wins.
    fn contend(&mut self, now: Duration) {
        match self.role {
            Role::Host => {
                self.transmitter.give_way(now);
                self.contention = Some(now + CONTENTION_WAIT);
            }
            Role::Instrument { .. } => self.transmitter.give_way(now + Duration::from_secs(1)),
        }
    }

    fn grant_line(&mut self, now: Duration) {
        self.contention = None;
        self.transmitter.give_way(now);
        self.intake.begin();
        self.reply(ACK, now);
        if let Role::Instrument { awaits_answer_until, .. } = &mut self.role {
            *awaits_answer_until = None;
        }
    }

    fn interrupt(&mut self, interruption: Interruption, now: Now) {
        let is_bare = self.intake.phase() == Phase::Bare;
        let is_due = |deadline: &mut Duration| *deadline <= now.elapsed;
        match interruption {
            Interruption::Timeout => {
                self.intake.handle_timeout(self.quiet_since(), now.elapsed);
                self.transmitter.handle_timeout(now.elapsed);
                if self.contention.take_if(is_due).is_some() {
                    self.grant_line(now.elapsed);
                }
                if let Role::Instrument { awaits_answer_until, .. } = &mut self.role {
                    awaits_answer_until.take_if(is_due);
                }
            }
            Interruption::Close => {
                self.intake.abort(CutReason::Closed);
                self.transmitter.handle_close();
            }
        }
        self.commit(None, is_bare, now);
    }

    /// Sends the intake's entries to be stored, ahead of any reply.
    fn commit(&mut self, reception: Option<Reception>, is_bare: bool, now: Now) {
        let mut entries = self.intake.take_entries();
        let answers = entries.iter_mut().filter_map(|entry| self.answer(entry, now)).collect();
        self.committing = Some(Committing { reception, answers, is_bare });
        match entries.is_empty() {
            true => self.handle_commit(CommitOutcome::Stored, now),
            false => self.outputs.push_front(Output::Commit(entries)),
        }
    }

    fn answer(&self, entry: &mut Entry, now: Now) -> Option<Vec<u8>> {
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

    /// The host records an answer that did not get through. The instrument reports every verdict.
    fn report(&mut self, verdict: Verdict, now: Duration) -> Option<Output> {
        let is_accepted = matches!(verdict, Verdict::Accepted(_));
        match &mut self.role {
            Role::Instrument { asks, awaits_answer_until, patience } => {
                *awaits_answer_until =
                    (asks.pop_front() == Some(true) && is_accepted).then(|| now + *patience);
                Some(Output::Sent(verdict))
            }
            Role::Host if is_accepted => None,
            Role::Host => {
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

    fn awaited_answer(&self) -> Option<Duration> {
        match self.role {
            Role::Instrument { awaits_answer_until, .. } => awaits_answer_until,
            Role::Host => None,
        }
    }

    fn is_line_free(&self) -> bool {
        self.intake.phase() == Phase::Idle
            && self.contention.is_none()
            && self.lexer.buffered() == 0
            && self.awaited_answer().is_none()
    }
}

impl Session for Station {
    fn handle_input(&mut self, bytes: &[u8], now: Now) {
        self.lexer.handle_input(bytes, now.elapsed);
    }

    fn handle_timeout(&mut self, now: Now) {
        self.lexer.handle_timeout(self.dialect.receive_timeout, now.elapsed);
        self.interruption = Some(Interruption::Timeout);
    }

    fn handle_close(&mut self) {
        self.lexer.flush();
        self.interruption = Some(Interruption::Close);
    }

    fn handle_commit(&mut self, outcome: CommitOutcome, now: Now) {
        let Some(Committing { reception, answers, is_bare }) = self.committing.take() else {
            return;
        };
        match (reception, outcome) {
            (Some(Reception::Taken), CommitOutcome::Stored) => {
                self.intake.confirm();
                self.reply(ACK, now.elapsed);
                self.outputs.push_back(Output::Replied(Acknowledgement::Positive));
            }
            (Some(Reception::Taken), CommitOutcome::Failed) => {
                self.intake.undo();
                return self.reply(NAK, now.elapsed);
            }
            (Some(Reception::Resent), _) => self.reply(ACK, now.elapsed),
            (Some(Reception::Refused), _) => {
                self.reply(NAK, now.elapsed);
                self.outputs.push_back(Output::Replied(Acknowledgement::Negative));
            }
            (Some(Reception::Ignored) | None, _) => {}
        }
        for answer in answers {
            match is_bare {
                true => self.outputs.push_back(Output::Write(answer)),
                false => self.transmitter.enqueue(frame::encode_all(&answer)),
            }
        }
    }

    fn poll_output(&mut self, now: Now) -> Option<Output> {
        loop {
            let output = match self.outputs.pop_front().or_else(|| self.transmitter.poll_output()) {
                Some(Output::Sent(verdict)) => self.report(verdict, now.elapsed),
                Some(output) => Some(output),
                None => {
                    if let Some(token) = self.lexer.poll() {
                        self.handle_token(token, now);
                    } else if let Some(interruption) = self.interruption.take() {
                        self.interrupt(interruption, now);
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
            self.intake.poll_timeout(self.quiet_since()),
            self.transmitter.poll_timeout(),
            self.contention,
            self.awaited_answer(),
        ])
    }

    fn buffered(&self) -> usize {
        self.lexer.buffered() + self.intake.buffered()
    }

    fn is_finished(&self) -> bool {
        matches!(self.role, Role::Instrument { .. })
            && self.transmitter.queued() == 0
            && self.is_line_free()
    }
}

/// A file's transmissions, each as its frames.
fn transmissions(file: &[u8]) -> Vec<Vec<Vec<u8>>> {
    let mut transmissions: Vec<Vec<Vec<u8>>> = vec![Vec::new()];
    let mut add = |is_first: bool, piece: Vec<u8>| {
        if is_first {
            transmissions.push(Vec::new());
        }
        transmissions.last_mut().into_iter().for_each(|pieces| pieces.push(piece.clone()));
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
