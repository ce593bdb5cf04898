//! Both directions of a raw link, as a bystander hears them.

use std::sync::Arc;
use std::time::Duration;

use super::splitter::Splitter;
use crate::audit::Direction;
use crate::instrument::astm::frame::{ACK, NAK};
use crate::instrument::message::{CutReason, Dialect};
use crate::instrument::observer::{Answer, Exchanges, Expect, Follower, Key};
use crate::instrument::session::{Acknowledgement, Entry, earliest};

pub(crate) struct Conversation {
    splitters: [Splitter; 2],
    /// The LIS's way of accepting a message, where the site has named one.
    reply: Option<Vec<u8>>,
    /// What has come of that reply so far, and when.
    partial: (Vec<u8>, Duration),
    patience: Duration,
}

impl Conversation {
    pub(crate) fn new(dialect: Arc<Dialect>) -> Self {
        let splitters = Direction::BOTH.map(|from| Splitter::new(from, dialect.clone()));
        Self {
            splitters,
            reply: dialect.raw.reply.clone(),
            partial: Default::default(),
            patience: dialect.receive_timeout,
        }
    }

    fn collect(&mut self, from: Direction, now: Duration, exchanges: &mut Exchanges) {
        let is_owed = from == Direction::Inbound && self.reply.is_some();
        for entry in self.splitters[from.index()].take_entries() {
            match entry {
                Entry::Event(draft) if draft.fingerprint.is_some() => {
                    exchanges.begin(
                        *draft,
                        from,
                        Key::Oldest,
                        if is_owed { Expect::Reply } else { Expect::Nothing },
                        now,
                    );
                }
                entry => exchanges.record(entry),
            }
        }
    }

    /// The reply that this byte completes, if it does. Other bytes go to the splitter.
    fn step(
        &mut self,
        from: Direction,
        byte: u8,
        now: Duration,
    ) -> Option<(Acknowledgement, &'static str)> {
        let is_between = self.splitters[from.index()].is_between_messages();
        if let Some(reply) =
            self.reply.as_ref().filter(|_| from == Direction::Outbound && is_between)
        {
            self.partial = ([&self.partial.0[..], &[byte]].concat(), now);
            if self.partial.0 == *reply {
                self.partial.0.clear();
                return Some((
                    Acknowledgement::Positive,
                    if *reply == [ACK] { "ACK" } else { "REPLY" },
                ));
            } else if reply.starts_with(&self.partial.0) {
                return None;
            }
            self.partial.0.pop();
            self.give_up_partial();
        }
        let splitter = &mut self.splitters[from.index()];
        match byte {
            ACK if splitter.is_between_messages() => {
                return Some((Acknowledgement::Positive, "ACK"));
            }
            NAK if splitter.is_between_messages() => {
                return Some((Acknowledgement::Negative, "NAK"));
            }
            _ => splitter.handle_input(&[byte], now),
        }
        None
    }

    fn give_up_partial(&mut self) {
        let (bytes, at) = std::mem::take(&mut self.partial);
        if !bytes.is_empty() {
            self.splitters[Direction::Outbound.index()].handle_input(&bytes, at);
        }
    }

    fn partial_deadline(&self) -> Option<Duration> {
        (!self.partial.0.is_empty()).then(|| self.partial.1 + self.patience)
    }
}

impl Follower for Conversation {
    fn handle_input(
        &mut self,
        from: Direction,
        bytes: &[u8],
        now: Duration,
        exchanges: &mut Exchanges,
    ) {
        let other = from.opposite();
        self.splitters[other.index()].secure();
        self.collect(other, now, exchanges);
        for byte in bytes {
            if let Some((reply, code)) = self.step(from, *byte, now) {
                exchanges.note(reply);
                exchanges.answer(
                    other,
                    &Key::Oldest,
                    Answer::new(reply == Acknowledgement::Positive, code, now),
                );
            }
        }
        self.collect(from, now, exchanges);
    }

    fn handle_timeout(&mut self, now: Duration, exchanges: &mut Exchanges) {
        if self.partial_deadline().is_some_and(|deadline| deadline <= now) {
            self.give_up_partial();
        }
        for from in Direction::BOTH {
            self.splitters[from.index()].handle_timeout(now);
            self.collect(from, now, exchanges);
        }
    }

    fn cut(&mut self, from: Direction, cut: CutReason, now: Duration, exchanges: &mut Exchanges) {
        if from == Direction::Outbound {
            self.give_up_partial();
        }
        self.splitters[from.index()].give_up(cut);
        self.collect(from, now, exchanges);
    }

    fn poll_timeout(&self) -> Option<Duration> {
        let [inbound, outbound] = self.splitters.each_ref().map(Splitter::poll_timeout);
        earliest([inbound, outbound, self.partial_deadline()])
    }

    fn buffered(&self) -> usize {
        self.splitters.iter().map(Splitter::buffered).sum()
    }
}
