//! The receiving half of an ASTM link: takes frames and text, and gives the entries to store.

use std::sync::Arc;
use std::time::Duration;

use super::assembler::{AssembledMessage, Assembler};
use super::describe::describe;
use super::frame::{Frame, STX};
use crate::audit::{Direction, Draft, EventCode, Payload};
use crate::instrument::message::noise::NoiseBuffer;
use crate::instrument::message::{CutReason, Dialect, Protocol, unparsed_event};
use crate::instrument::session::{Entry, TextForm, UnfinishedId, earliest};

/// The most bytes of refused frames that are buffered while we wait for a good resend.
const MAX_REFUSED_BYTES: usize = 256 << 10;

/// Checks each frame's number and checksum, and builds messages from the good frames.
pub(super) struct FrameReceiver {
    direction: Direction,
    dialect: Arc<Dialect>,
    phase: Phase,
    assembler: Assembler,
    transmission: TransmissionState,
    /// The state before the frame that is being committed. It is restored if the commit fails.
    rollback: Option<TransmissionState>,
    /// Frames that were refused or cut since the last good one. A good resend replaces them.
    refused: Vec<u8>,
    noise: NoiseBuffer,
    /// The bytes that were dropped from messages that are too large.
    skipped: usize,
    entries: Vec<Entry>,
}

/// What the receiver is in the middle of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Idle,
    Framed,
    /// In a message whose records come with no frames.
    Unframed,
    /// In the rest of a transmission whose message was too large.
    Overflowed,
}

#[derive(Clone, Default)]
struct TransmissionState {
    last_frame: Option<Frame>,
    /// The number in the [`UnfinishedId`] of the unfinished message.
    message: u64,
    /// How much of that message is already stored.
    saved_bytes: usize,
    frames_refused: u32,
    numbers_reused: u32,
}

/// What the receiver did with a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FrameOutcome {
    /// Its entries must now be stored. Then call `confirm`, or `undo` if the commit failed.
    Accepted,
    /// It is a resend of the last frame, which is already stored.
    Duplicate,
    Refused,
    /// It is outside any transmission.
    Ignored,
}

impl FrameReceiver {
    pub(super) fn new(direction: Direction, dialect: Arc<Dialect>) -> Self {
        Self {
            direction,
            dialect,
            phase: Phase::Idle,
            assembler: Assembler::default(),
            transmission: TransmissionState::default(),
            rollback: None,
            refused: Vec::new(),
            noise: NoiseBuffer::new(Protocol::Astm, direction),
            skipped: 0,
            entries: Vec::new(),
        }
    }

    pub(super) fn phase(&self) -> Phase {
        self.phase
    }

    /// The entries to store since the last call.
    pub(super) fn take_entries(&mut self) -> Vec<Entry> {
        std::mem::take(&mut self.entries)
    }

    /// Starts a transmission, after an ENQ.
    pub(super) fn begin(&mut self) {
        self.end(CutReason::Restarted);
        self.phase = Phase::Framed;
    }

    /// Ends the transmission. If a message is unfinished, `cut` is the reason.
    pub(super) fn end(&mut self, cut: CutReason) {
        let open = self.assembler.take();
        self.report_refused(open.is_some() || self.transmission.last_frame.is_some(), cut);
        self.finish(open.into_iter().collect(), cut);
        self.transmission = TransmissionState {
            message: self.transmission.message,
            ..TransmissionState::default()
        };
        self.phase = Phase::Idle;
    }

    pub(super) fn handle_frame(&mut self, frame: Frame, now: Duration) -> FrameOutcome {
        let number = frame.number().filter(|_| frame.is_intact());
        // Some analyzers on a network skip the ENQ.
        if self.phase == Phase::Idle
            && number == Some(1)
            && crate::instrument::astm::message::is_header(frame.text())
        {
            self.begin();
        }
        let last_number = self.transmission.last_frame.as_ref().and_then(Frame::number);
        match self.phase {
            Phase::Idle | Phase::Unframed => {
                self.add_noise(&frame.raw, now);
                FrameOutcome::Ignored
            }
            Phase::Overflowed => {
                self.skipped += frame.raw.len();
                FrameOutcome::Refused
            }
            Phase::Framed if number == Some((last_number.unwrap_or(0) + 1) % 8) => {
                self.accept(frame)
            }
            Phase::Framed if number.is_none() || number != last_number => {
                self.refuse(&frame, now);
                FrameOutcome::Refused
            }
            Phase::Framed if !self.is_new(&frame) => {
                self.refused.clear();
                FrameOutcome::Duplicate
            }
            Phase::Framed => {
                self.transmission.numbers_reused =
                    self.transmission.numbers_reused.saturating_add(1);
                self.accept(frame)
            }
        }
    }

    /// Takes a frame for a relay or tap. Its number and checksum do not matter, because the real
    /// receiver decides. It needs no ENQ before it, because we may have joined late.
    pub(super) fn observe_frame(&mut self, frame: Frame, now: Duration) -> FrameOutcome {
        if self.phase == Phase::Idle && frame.is_intact() {
            self.begin();
        }
        // A relay has passed the refused frames on, so only a resend of the same text replaces them.
        if !self.refused.split(|byte| *byte == STX).all(|refused| frame.is_resend_of(refused)) {
            self.report_refused(true, CutReason::Restarted);
        }
        if self.phase != Phase::Framed || !self.is_new(&frame) {
            return self.handle_frame(frame, now);
        }
        let frame_outcome = self.accept(frame);
        self.confirm();
        frame_outcome
    }

    /// Whether a frame is new, and not a resend of the last one.
    pub(super) fn is_new(&self, frame: &Frame) -> bool {
        self.transmission
            .last_frame
            .as_ref()
            .is_none_or(|last| (last.number(), last.text()) != (frame.number(), frame.text()))
    }

    pub(super) fn refuse(&mut self, frame: &Frame, now: Duration) {
        self.handle_fragment(&frame.raw, now);
        self.transmission.frames_refused = self.transmission.frames_refused.saturating_add(1);
    }

    pub(super) fn take_skipped(&mut self) -> usize {
        std::mem::take(&mut self.skipped)
    }

    /// Whether it has input that is in no entry yet.
    pub(super) fn holds_input(&self) -> bool {
        self.buffered() > self.transmission.saved_bytes || !self.entries.is_empty()
    }

    pub(super) fn flush_noise(&mut self) {
        self.entries.extend(self.noise.take().map(Entry::from));
    }

    pub(super) fn confirm(&mut self) {
        self.rollback = None;
        self.assembler.confirm();
    }

    pub(super) fn undo(&mut self) {
        if let Some(rollback) = self.rollback.take() {
            self.transmission = rollback;
            self.assembler.undo();
        }
    }

    pub(super) fn handle_fragment(&mut self, bytes: &[u8], now: Duration) {
        match self.phase {
            Phase::Framed => {
                self.refused.extend_from_slice(bytes);
                if self.refused.len() > MAX_REFUSED_BYTES {
                    self.report_refused(false, CutReason::TooLarge);
                }
            }
            Phase::Overflowed => self.skipped += bytes.len(),
            Phase::Idle | Phase::Unframed => self.add_noise(bytes, now),
        }
    }

    pub(super) fn handle_unframed_header(&mut self, text: &[u8], now: Duration) {
        if self.phase != Phase::Framed || self.assembler.len() == 0 {
            self.end(CutReason::Restarted);
            self.phase = Phase::Unframed;
        }
        self.handle_text(text, now);
    }

    /// Unframed records are not stored as they arrive, because nothing acknowledges them.
    pub(super) fn handle_text(&mut self, text: &[u8], now: Duration) {
        match self.phase {
            Phase::Unframed => {
                let room = self.dialect.max_message_bytes.saturating_sub(self.assembler.len());
                let finished = self.assembler.push(&text[..text.len().min(room)], false);
                self.assembler.confirm();
                self.finish(finished, CutReason::Restarted);
                if text.len() > room {
                    self.skipped += text.len() - room;
                    self.overflow();
                } else if self.assembler.len() == 0 {
                    self.phase = Phase::Idle;
                }
            }
            Phase::Overflowed => self.skipped += text.len(),
            Phase::Idle | Phase::Framed => self.add_noise(text, now),
        }
    }

    pub(super) fn poll_timeout(&self, last_input: Duration) -> Option<Duration> {
        earliest([self.silence_deadline(last_input), self.noise.deadline()])
    }

    pub(super) fn handle_timeout(&mut self, last_input: Duration, now: Duration) {
        if self.is_silent(last_input, now) {
            self.end(CutReason::Silence);
        }
        self.entries.extend(self.noise.take_if_due(now).map(Entry::from));
    }

    pub(super) fn is_silent(&self, last_input: Duration, now: Duration) -> bool {
        self.silence_deadline(last_input).is_some_and(|deadline| deadline <= now)
    }

    /// Ends the transmission early. If the link closed or a size limit was reached, this also
    /// reports the buffered noise.
    pub(super) fn abort(&mut self, cut: CutReason) {
        match cut {
            CutReason::TooLarge if self.phase != Phase::Idle => self.overflow(),
            _ => self.end(cut),
        }
        if matches!(cut, CutReason::Closed | CutReason::TooLarge) {
            self.entries.extend(self.noise.take().map(Entry::from));
        }
    }

    pub(super) fn buffered(&self) -> usize {
        self.assembler.len() + self.refused.len() + self.noise.len()
    }

    fn silence_deadline(&self, last_input: Duration) -> Option<Duration> {
        match self.phase {
            Phase::Idle => None,
            // Some senders of unframed records put no CR after the last one.
            Phase::Unframed if self.assembler.is_in_terminator() => {
                Some(last_input + Duration::from_secs(1))
            }
            _ => Some(last_input + self.dialect.receive_timeout),
        }
    }

    fn accept(&mut self, frame: Frame) -> FrameOutcome {
        if self.assembler.len() + frame.text().len() > self.dialect.max_message_bytes {
            self.skipped += frame.raw.len();
            self.overflow();
            return FrameOutcome::Refused;
        }
        self.refused.clear();
        self.entries.extend(self.noise.take().map(Entry::from));
        self.rollback = Some(self.transmission.clone());
        let finished = self.assembler.push(frame.text(), frame.is_final());
        self.finish(finished, CutReason::Restarted);
        self.save_unfinished();
        self.transmission.last_frame = Some(frame);
        FrameOutcome::Accepted
    }

    fn save_unfinished(&mut self) {
        let text = self.assembler.text()[self.transmission.saved_bytes..].to_vec();
        if !text.is_empty() {
            self.transmission.saved_bytes += text.len();
            self.entries.push(Entry::SaveUnfinished { message: self.unfinished_id(), text });
        }
    }

    fn overflow(&mut self) {
        self.end(CutReason::TooLarge);
        self.phase = Phase::Overflowed;
    }

    fn finish(&mut self, finished: Vec<AssembledMessage>, cut: CutReason) {
        for AssembledMessage { text, is_terminated } in finished {
            let cut = (!is_terminated).then_some(cut);
            let count = |count: &mut u32| Some(std::mem::take(count)).filter(|count| *count > 0);
            let draft = describe(&Payload::new(text), cut, self.direction, &self.dialect)
                .with("frames_refused", count(&mut self.transmission.frames_refused))
                .with("frame_numbers_reused", count(&mut self.transmission.numbers_reused));
            self.entries
                .push(Draft { is_acknowledged: self.phase == Phase::Framed, ..draft }.into());
            // The next message gets a new id. If this commit fails, the saved text stays stored,
            // and the next message must not drop it.
            if std::mem::take(&mut self.transmission.saved_bytes) > 0 {
                self.entries.push(Entry::DropUnfinished { message: self.unfinished_id() });
                self.transmission.message += 1;
            }
        }
    }

    /// Reports the refused frames that were never sent again correctly: as noise if their message
    /// already has an event, and otherwise as that message's event.
    fn report_refused(&mut self, has_own_event: bool, cut: CutReason) {
        if self.refused.is_empty() {
            return;
        }
        let payload = Payload::new(std::mem::take(&mut self.refused));
        let draft = |code| unparsed_event(code, Protocol::Astm, self.direction, payload);
        let draft: Draft = match (has_own_event, self.transmission.frames_refused) {
            (true, _) => draft(EventCode::LINK_NOISE_SKIPPED)
                .with("cause", "refused_frames")
                .because("frames that were cut or refused, and not sent again"),
            (false, 0) => cut.apply(draft(EventCode::INSTRUMENT_MESSAGE_INCOMPLETE)),
            (false, _) => draft(EventCode::INSTRUMENT_MESSAGE_INVALID)
                .with("cause", "refused_frames")
                .because(
                    "every frame had a wrong checksum or number; check the data bits and parity",
                ),
        };
        self.entries.push(draft.into());
    }

    fn add_noise(&mut self, bytes: &[u8], now: Duration) {
        self.entries.extend(self.noise.push(bytes, now).map(Entry::from));
    }

    fn unfinished_id(&self) -> UnfinishedId {
        UnfinishedId {
            direction: self.direction,
            form: TextForm::Message,
            number: self.transmission.message,
        }
    }
}
