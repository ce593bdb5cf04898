//! Joins the text of frames and finds where each message ends, however the sender packs them.

use super::message::{is_header, is_record};

/// The text of a message that has ended, normally or not.
pub(super) struct AssembledMessage {
    pub(super) text: Vec<u8>,
    /// Whether it ends in an L record.
    pub(super) is_terminated: bool,
}

/// Joins frames into messages. Each [`push`](Self::push) must be confirmed or undone, because a
/// frame that cannot be stored is refused and will be sent again.
#[derive(Default)]
pub(super) struct Assembler {
    text: Vec<u8>,
    position: Offsets,
    confirmed: Offsets,
}

/// Offsets into the assembler's text, and what is known about the line ends so far.
#[derive(Clone, Copy, Default)]
struct Offsets {
    message_start: usize,
    record_start: usize,
    end: usize,
    /// The last frame ended in ETX with no CR before it.
    needs_cr: bool,
    /// The sender has ended a record of this message with a CR. So an ETX with no CR does not end a
    /// record.
    sender_uses_cr: bool,
}

impl Assembler {
    /// Adds text. `is_final` says that a record ends with it.
    pub(super) fn push(&mut self, text: &[u8], is_final: bool) -> Vec<AssembledMessage> {
        if self.position.needs_cr && (is_record(text, self.field_delimiter()) || is_header(text)) {
            self.text.push(b'\r');
        }
        let new_text_start = self.text.len();
        self.text.extend_from_slice(text);
        let mut finished = Vec::new();
        for at in self.position.end..self.text.len() {
            if matches!(self.text[at], b'\r' | b'\n') {
                self.position.sender_uses_cr |= at >= new_text_start;
                self.end_record(at + 1, &mut finished);
            }
        }
        self.position.end = self.text.len();
        let ends_record = is_final && !self.position.sender_uses_cr;
        let is_whole =
            matches!(self.text[self.position.record_start..], [_, _, b'0'..=b'9', _, b'A'..=b'Z']);
        if (ends_record || is_final && is_whole) && self.is_in_terminator() {
            self.end_record(self.text.len(), &mut finished);
        }
        self.position.needs_cr = ends_record && self.position.record_start < self.text.len();
        finished
    }

    pub(super) fn confirm(&mut self) {
        let done = std::mem::take(&mut self.position.message_start);
        if done > 0 {
            self.text = self.text.split_off(done);
        }
        self.position.record_start -= done;
        self.position.end -= done;
        self.confirmed = self.position;
    }

    pub(super) fn undo(&mut self) {
        self.position = self.confirmed;
        self.text.truncate(self.position.end);
    }

    /// Removes and returns the unfinished message.
    pub(super) fn take(&mut self) -> Option<AssembledMessage> {
        let is_terminated = self.is_in_terminator();
        let text = std::mem::take(self).text;
        (!text.is_empty()).then_some(AssembledMessage { text, is_terminated })
    }

    /// The text of the unfinished message.
    pub(super) fn text(&self) -> &[u8] {
        &self.text[self.position.message_start..]
    }

    pub(super) fn len(&self) -> usize {
        self.text.len()
    }

    /// Whether the text ends in an L record that lacks only its CR.
    pub(super) fn is_in_terminator(&self) -> bool {
        self.is_terminator(&self.text[self.position.record_start..])
    }

    fn is_terminator(&self, record: &[u8]) -> bool {
        match record.trim_ascii_end() {
            [b'L' | b'l'] => is_header(&self.text[self.position.message_start..]),
            [b'L' | b'l', next, ..] => *next == self.field_delimiter(),
            _ => false,
        }
    }

    fn field_delimiter(&self) -> u8 {
        let message = &self.text[self.position.message_start..];
        if is_header(message) { message[1] } else { b'|' }
    }

    fn end_record(&mut self, end: usize, finished: &mut Vec<AssembledMessage>) {
        let Offsets { message_start, record_start, .. } = self.position;
        let record = &self.text[record_start..end];
        let mut finish = |end, is_terminated| {
            finished.push(AssembledMessage {
                text: self.text[message_start..end].to_vec(),
                is_terminated,
            });
            end
        };
        if message_start == record_start && record.len() == 1 && record[0].is_ascii_whitespace() {
            self.position.message_start = end;
        } else if message_start < record_start && is_header(record) {
            self.position.message_start = finish(record_start, false);
        } else if self.is_terminator(record) {
            self.position.message_start = finish(end, true);
        }
        self.position.record_start = end;
    }
}
