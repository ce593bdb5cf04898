//! The one vocabulary that every protocol machine speaks.

use std::time::Duration;

use jiff::Timestamp;

use crate::audit::{Direction, Draft};

/// One end of one connection.
///
/// The driver calls [`poll_output`](Self::poll_output) until it gives nothing, and only then
/// reads more input. After an [`Output::Commit`], its next call is
/// [`handle_commit`](Self::handle_commit). So a reply cannot leave before the bytes that it covers
/// are stored.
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

    /// The bytes held in memory.
    fn buffered(&self) -> usize;

    /// Whether this end has said all it has to say. A receiver never has.
    fn is_finished(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// Time since any fixed moment, which never steps. Every deadline is on this clock.
    pub elapsed: Duration,
    /// The time of day, for the text of replies.
    pub wall: Timestamp,
}

#[derive(Debug, PartialEq)]
pub enum Output {
    /// Send these bytes in one write.
    Write(Vec<u8>),
    /// Store all of these or none.
    Commit(Vec<Entry>),
    /// How a message that this end sent has fared.
    Sent(Verdict),
    /// This end has accepted or refused a frame.
    Replied(Acknowledgement),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Acknowledgement {
    Positive,
    Negative,
}

/// How far apart a tap's two lines may deliver bytes that were sent together.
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

impl From<Draft> for Entry {
    fn from(draft: Draft) -> Self {
        Self::Event(Box::new(draft))
    }
}

/// Names an unfinished message within its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct UnfinishedId {
    pub direction: Direction,
    pub number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommitOutcome {
    Stored,
    Failed,
}

/// What the other end made of a message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// With the code that said so.
    Accepted(String),
    Rejected(String),
    Unanswered,
    /// The message asked for no reply.
    NoneAsked,
}

/// The earliest of some deadlines.
pub(crate) fn earliest<const N: usize>(deadlines: [Option<Duration>; N]) -> Option<Duration> {
    deadlines.into_iter().flatten().min()
}
