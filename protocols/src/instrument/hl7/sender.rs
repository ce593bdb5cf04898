//! The instrument's end: sends messages one at a time, waiting for the replies that each asks for.

use std::collections::VecDeque;
use std::time::Duration;

use super::message::{Hl7Batch, Message};
use super::mllp::{self, Deframed, Deframer};
use super::reply::{required_replies, verdict};
use crate::audit::Direction;
use crate::instrument::message::{AckStyle, CutReason, Dialect};
use crate::instrument::session::{CommitOutcome, Now, Output, Session, Verdict};

/// The [`Session`] for the instrument's end of an HL7 link.
pub struct Sender {
    frames: VecDeque<Vec<u8>>,
    deframer: Deframer,
    timeout: Duration,
    pending: Option<PendingMessage>,
    verdicts: VecDeque<Verdict>,
}

struct PendingMessage {
    replies_left: usize,
    /// The last positive reply so far.
    verdict: Verdict,
    deadline: Duration,
}

impl Sender {
    /// Takes a file of MLLP frames or of HL7 text. Text is sent with CR line ends, one frame for
    /// each message. A batch with an FHS or BHS is sent as one frame.
    pub fn from_file(file: &[u8], dialect: &Dialect, timeout: Duration) -> Self {
        let mut frames = VecDeque::new();
        if file.contains(&0x0b) {
            let mut deframer = Deframer::new(Direction::Inbound, dialect);
            deframer.handle_input(file, Duration::ZERO);
            deframer.abort(CutReason::Closed);
            while let Some(item) = deframer.poll() {
                if let Deframed::Frame(content) | Deframed::Cut(content, _) = item {
                    frames.push_back(content);
                }
            }
        } else {
            let batch = Hl7Batch::split(file);
            let texts = if batch.has_envelope || batch.messages.is_empty() {
                vec![file]
            } else {
                batch.messages
            };
            frames.extend(
                texts.into_iter().map(crate::instrument::message::record::with_cr_line_ends),
            );
        }
        let deframer = Deframer::new(Direction::Outbound, dialect);
        Self { frames, deframer, timeout, pending: None, verdicts: VecDeque::new() }
    }

    fn read_reply(&mut self, content: &[u8]) {
        for bytes in Hl7Batch::split(content).messages {
            let message = Message::decode(bytes, None);
            let (Some(pending), Some(verdict)) = (&mut self.pending, verdict(&message)) else {
                continue;
            };
            pending.replies_left -= 1;
            let is_last = pending.replies_left == 0 || matches!(verdict, Verdict::Rejected(_));
            pending.verdict = verdict;
            if is_last {
                self.stop_waiting();
            }
        }
    }

    fn stop_waiting(&mut self) {
        self.verdicts.extend(self.pending.take().map(|pending| pending.verdict));
    }
}

impl Session for Sender {
    fn handle_input(&mut self, bytes: &[u8], now: Now) {
        self.deframer.handle_input(bytes, now.elapsed);
        while let Some(item) = self.deframer.poll() {
            if let Deframed::Frame(content) = item {
                self.read_reply(&content);
            }
        }
    }

    fn handle_timeout(&mut self, _: Now) {
        self.stop_waiting();
    }

    fn handle_close(&mut self) {
        self.stop_waiting();
        self.verdicts.extend(self.frames.drain(..).map(|_| Verdict::Unanswered));
    }

    fn handle_commit(&mut self, _: CommitOutcome, _: Now) {}

    fn poll_output(&mut self, now: Now) -> Option<Output> {
        if let Some(verdict) = self.verdicts.pop_front() {
            return Some(Output::Sent(verdict));
        } else if self.pending.is_some() {
            return None;
        }
        let content = self.frames.pop_front()?;
        let reply_count = |bytes| {
            required_replies(
                &Message::decode(bytes, None),
                CommitOutcome::Stored,
                AckStyle::AsDeclared,
            )
            .len()
        };
        match Hl7Batch::split(&content)
            .messages
            .into_iter()
            .map(reply_count)
            .reduce(|a, b| a + b)
            .unwrap_or(1)
        {
            0 => self.verdicts.push_back(Verdict::NoReplyExpected),
            replies_left => {
                let deadline = now.elapsed + self.timeout;
                self.pending =
                    Some(PendingMessage { replies_left, verdict: Verdict::Unanswered, deadline });
            }
        }
        Some(Output::Write(mllp::frame(&content)))
    }

    fn poll_timeout(&self) -> Option<Duration> {
        self.pending.as_ref().map(|pending| pending.deadline)
    }

    fn buffered(&self) -> usize {
        self.deframer.buffered()
    }

    fn is_finished(&self) -> bool {
        self.frames.is_empty() && self.pending.is_none()
    }
}
