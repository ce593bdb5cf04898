//! Follows a conversation between an instrument and its LIS without taking part in it.

mod exchanges;

use std::time::Duration;

pub(crate) use exchanges::{CorrelationKey, Exchanges, ExpectedReplies, ObservedReply};
use uuid::Uuid;

use super::message::CutReason;
use super::session::{Acknowledgement, Entry, earliest};
use crate::audit::Direction;

/// Reads both directions of one link. It cannot write to the link.
///
/// After a reply is passed in, the next [`take`](Self::take) returns all remaining entries of the
/// message that it answers. This is true however unusual that message was.
pub struct Observer {
    decoder: Box<dyn ProtocolDecoder>,
    exchanges: Exchanges,
}

/// Decodes both directions of one protocol into messages and replies.
pub(crate) trait ProtocolDecoder: Send {
    fn handle_input(
        &mut self,
        from: Direction,
        bytes: &[u8],
        now: Duration,
        exchanges: &mut Exchanges,
    );

    fn handle_timeout(&mut self, now: Duration, exchanges: &mut Exchanges);

    /// Ends the unfinished message in one direction early.
    fn cut_unfinished(
        &mut self,
        from: Direction,
        cut: CutReason,
        now: Duration,
        exchanges: &mut Exchanges,
    );

    fn handle_sender(&mut self, _: &str) {}

    fn handle_undelivered(&mut self, _: Direction) {}

    fn poll_timeout(&self) -> Option<Duration>;

    fn buffered(&self) -> usize;
}

/// An observer's output since the last [`Observer::take`].
#[derive(Debug, Default, PartialEq)]
pub struct Observations {
    pub entries: Vec<Entry>,
    pub replies: Vec<Acknowledgement>,
}

impl Observer {
    /// The ids of exchanges count up from `first_id`.
    pub(crate) fn new(
        decoder: Box<dyn ProtocolDecoder>,
        first_id: Uuid,
        reply_timeout: Duration,
    ) -> Self {
        Self { decoder, exchanges: Exchanges::new(first_id, reply_timeout) }
    }

    /// Sets the address that inbound bytes now come from.
    pub fn handle_sender(&mut self, address: &str) {
        self.decoder.handle_sender(address);
    }

    /// Some bytes could not be passed on.
    pub fn handle_undelivered(&mut self, from: Direction) {
        self.decoder.handle_undelivered(from);
    }

    /// Sets whether both directions can be read. With only one, we cannot know that a reply is
    /// missing, so there are no verdicts.
    pub fn set_two_sided(&mut self, is_two_sided: bool) {
        self.exchanges.set_two_sided(is_two_sided);
    }

    pub fn handle_input(&mut self, from: Direction, bytes: &[u8], now: Duration) {
        self.decoder.handle_input(from, bytes, now, &mut self.exchanges);
    }

    pub fn handle_timeout(&mut self, now: Duration) {
        self.decoder.handle_timeout(now, &mut self.exchanges);
        self.exchanges.handle_timeout(now);
    }

    /// One side has closed. Its unfinished message is cut, and the messages to it stop waiting for
    /// replies.
    pub fn handle_close(&mut self, from: Direction, now: Duration) {
        self.decoder.cut_unfinished(from, CutReason::Closed, now, &mut self.exchanges);
        self.exchanges.expire_all(from.opposite());
    }

    /// One side can no longer be read, so messages to it are not recorded as unanswered. Replies
    /// that are still to come from the other side count as before.
    pub fn handle_line_lost(&mut self, side: Direction) {
        self.exchanges.set_two_sided(false);
        self.exchanges.discard_all(side.opposite());
    }

    /// Cuts the unfinished messages to free their memory, because the traffic of a relay or tap
    /// cannot be paused.
    pub fn drop_unfinished(&mut self, now: Duration) {
        for from in Direction::BOTH {
            self.decoder.cut_unfinished(from, CutReason::TooLarge, now, &mut self.exchanges);
        }
    }

    pub fn take(&mut self) -> Observations {
        std::mem::take(&mut self.exchanges.observed)
    }

    pub fn poll_timeout(&self) -> Option<Duration> {
        earliest([self.decoder.poll_timeout(), self.exchanges.poll_timeout()])
    }

    /// The bytes of memory that it holds, for unfinished messages and for those that wait for a verdict.
    pub fn buffered(&self) -> usize {
        self.decoder.buffered() + self.exchanges.memory()
    }
}
