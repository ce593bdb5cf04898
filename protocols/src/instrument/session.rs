//! The interface that every protocol's state machine has.

use std::collections::VecDeque;
use std::time::Duration;

use jiff::Timestamp;

use crate::audit::{Direction, Draft};

/// One end of one connection.
///
/// The driver calls [`poll_output`](Self::poll_output) until it returns `None`, and only then reads
/// more input. After an [`Output::Commit`], its next call is
/// [`handle_commit`](Self::handle_commit). So no reply is sent before the bytes that it
/// acknowledges are stored.
pub trait Session: Send {
    fn handle_input(&mut self, bytes: &[u8], now: Now);

    /// The deadline from [`poll_timeout`](Self::poll_timeout) has passed.
    fn handle_timeout(&mut self, now: Now);

    /// No more input will come. Whatever is unfinished comes out as events.
    fn handle_close(&mut self);

    fn handle_commit(&mut self, outcome: CommitOutcome, now: Now);

    fn poll_output(&mut self, now: Now) -> Option<Output>;

    /// The next deadline, on the clock of [`Now::elapsed`].
    fn poll_timeout(&self) -> Option<Duration>;

    /// The bytes of memory that it holds: input, and whatever it has made of that input but not yet output.
    fn buffered(&self) -> usize;

    /// Whether this end has nothing more to send. It is always false for a receiver.
    fn is_finished(&self) -> bool {
        false
    }
}

/// The current time. The caller passes it in, because this crate reads no clock.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// Monotonic time since any fixed moment. Every deadline is on this clock.
    pub elapsed: Duration,
    /// The time of day, for the text of replies.
    pub wall: Timestamp,
}

/// What a [`Session`] asks its driver to do, or reports to it.
#[derive(Debug, PartialEq)]
pub enum Output {
    /// Send these bytes in one write.
    Write(Vec<u8>),
    /// Store all of these or none.
    Commit(Vec<Entry>),
    /// The verdict on a message that this end sent.
    Sent(Verdict),
    /// This end has accepted or refused a frame.
    Replied(Acknowledgement),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Acknowledgement {
    Positive,
    Negative,
}

/// The longest time by which one of a tap's two lines may lag behind the other.
pub(crate) const MAX_TAP_SKEW: Duration = Duration::from_millis(500);

/// One thing to store.
#[derive(Clone, Debug, PartialEq)]
pub enum Entry {
    Event(Box<Draft>),
    /// Add to the stored text of an unfinished message, so that a crash cannot lose it.
    SaveUnfinished {
        message: UnfinishedId,
        text: Vec<u8>,
    },
    /// Drop that text, since an event in the same commit carries it.
    DropUnfinished {
        message: UnfinishedId,
    },
}

impl Entry {
    /// The bytes of traffic in some entries. Events that share a payload count it once.
    pub fn traffic_bytes(entries: &[Self]) -> usize {
        let mut last = None;
        let sizes = entries.iter().filter_map(|entry| match entry {
            Self::Event(draft) => {
                let payload = draft.payload.as_ref()?;
                (last.replace(payload.sha256()) != last).then(|| payload.bytes().len())
            }
            Self::SaveUnfinished { text, .. } => Some(text.len()),
            Self::DropUnfinished { .. } => None,
        });
        sizes.sum()
    }

    /// The bytes of memory that some entries take.
    pub fn memory(entries: &[Self]) -> usize {
        let own = |entry: &Self| match entry {
            Self::Event(draft) => size_of::<Self>() + draft.memory(),
            _ => size_of::<Self>(),
        };
        Self::traffic_bytes(entries) + entries.iter().map(own).sum::<usize>()
    }
}

impl From<Draft> for Entry {
    fn from(draft: Draft) -> Self {
        Self::Event(Box::new(draft))
    }
}

/// Identifies an unfinished message within its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct UnfinishedId {
    pub direction: Direction,
    pub form: TextForm,
    pub number: u64,
}

/// What the stored text of an unfinished message is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TextForm {
    /// The start of the message's payload.
    Message,
    /// Bytes as they passed a relay or tap. They may be an open frame, noise or anything else.
    Raw,
}

/// Whether the entries of an [`Output::Commit`] are now on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommitOutcome {
    Stored,
    Failed,
}

/// Whether the other end accepted a message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// With the reply's code, such as `AA` or `ACK`.
    Accepted(String),
    Rejected(String),
    Unanswered,
    /// The message asked for no reply.
    NoReplyExpected,
}

/// Takes the next item of a parser's queue. An emptied queue gives back its memory, because one read
/// can fill it with thousands of items.
pub(crate) fn take_next<T>(queue: &mut VecDeque<T>) -> Option<T> {
    let next = queue.pop_front();
    if queue.is_empty() {
        queue.shrink_to(16);
    }
    next
}

/// The memory that is counted for an item in a parser's queue.
pub(crate) const QUEUED_ITEM_BYTES: usize = 128;

/// The earliest of some deadlines.
pub(crate) fn earliest<const N: usize>(deadlines: [Option<Duration>; N]) -> Option<Duration> {
    deadlines.into_iter().flatten().min()
}
