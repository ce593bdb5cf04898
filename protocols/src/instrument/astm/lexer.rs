//! Splits one direction of a line into control characters, frames and text outside frames.

use std::collections::VecDeque;
use std::time::Duration;

use super::frame::{ACK, ENQ, EOT, ETB, ETX, Frame, NAK, STX};
use super::message::is_header;
use crate::instrument::session::{QUEUED_ITEM_BYTES, take_next};

const MAX_FRAME_BYTES: usize = 64_000;

/// How long to wait for a byte that would change the meaning of the last ones.
const LOOKAHEAD_WAIT: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Token {
    Enq,
    Eot,
    Ack,
    Nak,
    Frame(Frame),
    /// Part of a frame that was cut off, or too long.
    Fragment(Vec<u8>),
    /// The start of an H record outside any frame.
    UnframedHeader(Vec<u8>),
    /// Other bytes outside any frame. A line end can only be the last byte.
    Text(Vec<u8>),
}

/// Turns bytes into [`Token`]s.
#[derive(Default)]
pub(super) struct Lexer {
    state: State,
    pending: Vec<u8>,
    tokens: VecDeque<Token>,
    last_input: Duration,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    LineStart,
    MidLine,
    MaybeHeader,
    FrameText,
    Checksum {
        missing: u8,
    },
    /// The frame is complete. We wait for its CR LF, because some senders miss a reply that comes
    /// before they have sent it.
    Trailer,
}

impl Lexer {
    pub(super) fn handle_input(&mut self, bytes: &[u8], now: Duration) {
        self.last_input = now;
        bytes.iter().for_each(|byte| self.step(*byte));
    }

    pub(super) fn poll(&mut self) -> Option<Token> {
        take_next(&mut self.tokens)
    }

    pub(super) fn poll_timeout(&self, receive_timeout: Duration) -> Option<Duration> {
        let wait = match (self.state, self.pending.last()?) {
            (State::Trailer, _) | (_, &(ENQ | EOT)) => LOOKAHEAD_WAIT,
            _ => receive_timeout,
        };
        Some(self.last_input + wait)
    }

    pub(super) fn handle_timeout(&mut self, receive_timeout: Duration, now: Duration) {
        if self.poll_timeout(receive_timeout).is_some_and(|deadline| deadline <= now) {
            self.flush();
        }
    }

    /// Stops waiting for the CR LF of a whole frame.
    pub(super) fn end_trailer(&mut self) {
        if self.state == State::Trailer {
            self.flush();
        }
    }

    pub(super) fn last_input(&self) -> Duration {
        self.last_input
    }

    pub(super) fn buffered(&self) -> usize {
        self.pending.len() + self.tokens.len() * QUEUED_ITEM_BYTES
    }

    /// Turns the pending bytes into tokens, without waiting for more.
    pub(super) fn flush(&mut self) {
        let mut pending = std::mem::take(&mut self.pending);
        match std::mem::take(&mut self.state) {
            State::Trailer => self.tokens.push_back(Token::Frame(Frame { raw: pending })),
            State::MaybeHeader => pending.into_iter().for_each(|byte| self.text(byte)),
            State::FrameText | State::Checksum { .. } => {
                // An ENQ or EOT inside a frame may be a damaged byte, and the sender would take our
                // ACK of a false ENQ as the ACK of its frame. So they count as control characters
                // only at the end of a cut frame.
                let end = pending
                    .iter()
                    .rposition(|byte| !matches!(*byte, ENQ | EOT))
                    .map_or(0, |at| at + 1);
                let controls = pending.split_off(end);
                self.tokens.push_back(Token::Fragment(pending));
                controls.into_iter().for_each(|byte| self.step(byte));
            }
            State::LineStart | State::MidLine => {}
        }
    }

    fn step(&mut self, byte: u8) {
        let is_control = matches!(byte, STX | ENQ | EOT | ACK | NAK);
        match self.state {
            State::FrameText if byte != STX => {
                if self.pending.len() >= MAX_FRAME_BYTES {
                    // The rest of the frame has no STX, so it cannot be taken for a good frame.
                    self.tokens.push_back(Token::Fragment(std::mem::take(&mut self.pending)));
                }
                self.pending.push(byte);
                if matches!(byte, ETB | ETX) {
                    self.state = State::Checksum { missing: 2 };
                }
            }
            State::Checksum { missing } if byte != STX => {
                self.pending.push(byte);
                self.state =
                    if missing == 1 { State::Trailer } else { State::Checksum { missing: 1 } };
            }
            State::Trailer if byte == b'\r' => {}
            State::Trailer if byte == b'\n' => self.flush(),
            State::MaybeHeader if !is_control && !matches!(byte, b'\r' | b'\n') => {
                self.pending.push(byte);
                if is_header(&self.pending) {
                    self.tokens.push_back(Token::UnframedHeader(std::mem::take(&mut self.pending)));
                    self.state = State::MidLine;
                } else if self.pending.len() == 3 {
                    self.flush();
                }
            }
            State::LineStart if byte == b'H' => {
                self.pending.push(byte);
                self.state = State::MaybeHeader;
            }
            State::LineStart | State::MidLine if !is_control => self.text(byte),
            State::LineStart | State::MidLine => self.control(byte),
            _ => {
                self.flush();
                self.step(byte);
            }
        }
    }

    fn control(&mut self, byte: u8) {
        self.state = State::LineStart;
        self.tokens.push_back(match byte {
            ENQ => Token::Enq,
            EOT => Token::Eot,
            ACK => Token::Ack,
            NAK => Token::Nak,
            _ => {
                self.pending.push(byte);
                self.state = State::FrameText;
                return;
            }
        });
    }

    fn text(&mut self, byte: u8) {
        self.state =
            if matches!(byte, b'\r' | b'\n' | 0) { State::LineStart } else { State::MidLine };
        match self.tokens.back_mut() {
            Some(Token::Text(text)) if !matches!(text.last(), Some(b'\r' | b'\n')) => {
                text.push(byte)
            }
            _ => self.tokens.push_back(Token::Text(vec![byte])),
        }
    }
}
