//! MLLP framing: `0B message 1C 0D`.

use std::collections::VecDeque;
use std::time::Duration;

use crate::audit::{Direction, Draft};
use crate::instrument::message::noise::{NoiseBuffer, is_garbled};
use crate::instrument::message::{CutReason, Dialect, Protocol};
use crate::instrument::session::{QUEUED_ITEM_BYTES, earliest, take_next};

const START: u8 = 0x0b;
const END: u8 = 0x1c;

/// In MLLP release 2, a commit acknowledgement is a frame that contains only one of these bytes.
pub(super) const COMMIT_ACK: &[u8] = &[0x06];
pub(super) const COMMIT_NAK: &[u8] = &[0x15];

pub fn frame(content: &[u8]) -> Vec<u8> {
    [&[START], content, &[END, b'\r']].concat()
}

/// The place after the last start or end byte.
pub(super) fn last_boundary(bytes: &[u8]) -> Option<usize> {
    memchr::memrchr2(START, END, bytes).map(|at| at + 1)
}

/// What the [`Deframer`] found: a whole frame, a frame that did not end, or bytes outside frames.
pub(super) enum Deframed {
    Frame(Vec<u8>),
    Cut(Vec<u8>, CutReason),
    Noise(Box<Draft>),
}

/// Finds the frames in a byte stream. A frame ends at its 1C, so a late or missing 0D does no harm.
pub(super) struct Deframer {
    state: State,
    noise: NoiseBuffer,
    items: VecDeque<Deframed>,
    /// Whether the last frame had no content.
    was_empty: bool,
    /// The bytes that were dropped from frames that are too large.
    skipped: usize,
    max_bytes: usize,
    timeout: Duration,
}

enum State {
    Between,
    Inside {
        content: Vec<u8>,
        deadline: Duration,
    },
    /// In the rest of a frame that was too large.
    Skipping,
}

impl Deframer {
    pub(super) fn new(direction: Direction, dialect: &Dialect) -> Self {
        Self {
            state: State::Between,
            noise: NoiseBuffer::new(Protocol::Hl7, direction),
            items: VecDeque::new(),
            was_empty: false,
            skipped: 0,
            max_bytes: dialect.max_message_bytes,
            timeout: dialect.receive_timeout,
        }
    }

    pub(super) fn handle_input(&mut self, mut bytes: &[u8], now: Duration) {
        while !bytes.is_empty() {
            let marker = match self.state {
                State::Between => memchr::memchr(START, bytes),
                _ => memchr::memchr2(START, END, bytes),
            };
            let (text, rest) = bytes.split_at(marker.unwrap_or(bytes.len()));
            self.add(text, now);
            match rest.first() {
                Some(&marker) if self.is_noise_frame(marker) => {
                    if let State::Inside { content, .. } =
                        std::mem::replace(&mut self.state, State::Between)
                    {
                        self.add(
                            &[&[START][..], &content[..], &[END][..usize::from(marker == END)]]
                                .concat(),
                            now,
                        );
                    }
                    if marker == START {
                        self.state =
                            State::Inside { content: Vec::new(), deadline: now + self.timeout };
                    }
                }
                Some(&START) => {
                    self.cut(CutReason::Restarted);
                    self.state =
                        State::Inside { content: Vec::new(), deadline: now + self.timeout };
                }
                Some(_) => {
                    if let State::Inside { content, .. } =
                        std::mem::replace(&mut self.state, State::Between)
                    {
                        self.flush_noise();
                        self.was_empty = content.is_empty();
                        self.items.push_back(Deframed::Frame(content));
                    }
                }
                None => {}
            }
            bytes = rest.get(1..).unwrap_or_default();
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Duration) {
        if matches!(self.state, State::Inside { deadline, .. } if deadline <= now) {
            self.cut(CutReason::Silence);
        }
        self.items.extend(self.noise.take_if_due(now).map(|noise| Deframed::Noise(noise.into())));
    }

    /// Ends the unfinished frame early, and reports any buffered noise.
    pub(super) fn abort(&mut self, cut: CutReason) {
        let was_between = matches!(self.state, State::Between);
        self.cut(cut);
        if cut == CutReason::TooLarge && !was_between {
            self.state = State::Skipping;
        }
        self.flush_noise();
    }

    pub(super) fn poll(&mut self) -> Option<Deframed> {
        take_next(&mut self.items)
    }

    pub(super) fn take_skipped(&mut self) -> usize {
        std::mem::take(&mut self.skipped)
    }

    pub(super) fn poll_timeout(&self) -> Option<Duration> {
        let frame = match self.state {
            State::Inside { deadline, .. } => Some(deadline),
            _ => None,
        };
        earliest([frame, self.noise.deadline()])
    }

    pub(super) fn buffered(&self) -> usize {
        let open = match &self.state {
            State::Inside { content, .. } => content.len(),
            _ => 0,
        };
        // Only the first few can be large, because the others all came in one read.
        let large = self.items.iter().take(2).map(|item| match item {
            Deframed::Frame(content) | Deframed::Cut(content, _) => content.len(),
            Deframed::Noise(_) => 0,
        });
        open + self.noise.len() + large.sum::<usize>() + self.items.len() * QUEUED_ITEM_BYTES
    }

    /// Whether the frame that `marker` ends is only noise. A wrong baud rate gives random start and
    /// end bytes, and some senders repeat empty frames as a keep-alive.
    fn is_noise_frame(&self, marker: u8) -> bool {
        match &self.state {
            State::Inside { content, .. } if content.is_empty() => marker == END && self.was_empty,
            State::Inside { content, .. } => {
                is_garbled(content) && memchr::memmem::find(content, b"MSH").is_none()
            }
            _ => false,
        }
    }

    fn add(&mut self, text: &[u8], now: Duration) {
        match &mut self.state {
            State::Between => self
                .items
                .extend(self.noise.push(text, now).map(|noise| Deframed::Noise(noise.into()))),
            State::Inside { content, deadline } => {
                let room = self.max_bytes - content.len();
                content.extend_from_slice(&text[..text.len().min(room)]);
                *deadline = now + self.timeout;
                if text.len() > room {
                    self.skipped += text.len() - room;
                    self.abort(CutReason::TooLarge);
                }
            }
            State::Skipping => self.skipped += text.len(),
        }
    }

    fn cut(&mut self, cut: CutReason) {
        if let State::Inside { content, .. } = std::mem::replace(&mut self.state, State::Between)
            && !content.is_empty()
        {
            self.flush_noise();
            self.items.push_back(Deframed::Cut(content, cut));
        }
    }

    pub(super) fn flush_noise(&mut self) {
        self.items.extend(self.noise.take().map(|noise| Deframed::Noise(noise.into())));
    }
}
