//! Checks chains, in a store, an outbox or an export.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use uuid::Uuid;

use super::{
    ChainError, ChainLink, Hash, Head, Placeholder, PurgeDeclaration, PurgeDigest, Seq, StreamId,
};

/// The first fault that a [`Verifier`] found.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the chain is broken at line {line}: {error}")]
pub struct ChainBreak {
    pub line: u64,
    pub error: ChainError,
}

/// Checks the lines of any number of streams, each in order. It keeps one head for each.
#[derive(Debug, Default)]
pub struct Verifier {
    streams: BTreeMap<StreamId, (Seq, Head)>,
    lines: u64,
    blank_lines: u64,
    /// For each purge: its first placeholder, the line number of that placeholder, and the digest
    /// of all its placeholders.
    purges: BTreeMap<Uuid, (Head, u64, PurgeDigest)>,
    declarations: Vec<PurgeDeclaration>,
}

impl Verifier {
    /// Lets a stream start after `head`, since the events up to it are known to be elsewhere.
    pub fn resume(&mut self, head: Head) {
        self.streams.insert(head.stream, (head.seq.next(), head));
    }

    /// Counts a blank line, so that a break is reported at its line in the file.
    pub fn skip_line(&mut self) {
        self.lines += 1;
        self.blank_lines += 1;
    }

    pub fn has_stream(&self, stream: StreamId) -> bool {
        self.streams.contains_key(&stream)
    }

    pub fn check(&mut self, line: &[u8]) -> Result<Head, ChainBreak> {
        match ChainLink::parse(line) {
            Ok(link) => {
                self.declarations.extend(PurgeDeclaration::find(line));
                self.advance(link, Hash::of(line))
            }
            Err(error) => match serde_json::from_slice(line) {
                Ok(placeholder) => self.check_purged(placeholder),
                Err(_) => Err(ChainBreak { line: self.lines + 1, error }),
            },
        }
    }

    pub fn check_purged(&mut self, purged: Placeholder) -> Result<Head, ChainBreak> {
        let link = ChainLink { stream: purged.stream, seq: purged.seq, prev: purged.after };
        let head = self.advance(link, purged.hash)?;
        let first = (head, self.lines, PurgeDigest::default());
        self.purges.entry(purged.purged_by).or_insert(first).2.add(&purged);
        Ok(head)
    }

    /// Call this after the last line. It checks that each purge's placeholders match a purge event
    /// that `is_trusted` accepts.
    pub fn check_purges(
        &self,
        is_trusted: impl Fn(&PurgeDeclaration) -> bool,
    ) -> Result<(), ChainBreak> {
        self.purges.iter().try_for_each(|(id, (first, line, digest))| {
            let mut declared = self.declarations.iter();
            let error = ChainError::FalsePurge { stream: first.stream, seq: first.seq };
            declared
                .any(|purge| purge.purge_id == *id && purge.digest == *digest && is_trusted(purge))
                .then_some(())
                .ok_or(ChainBreak { line: *line, error })
        })
    }

    /// How many of the events are placeholders.
    pub fn purged(&self) -> u64 {
        self.purges.values().map(|(_, _, digest)| digest.record_count).sum()
    }

    fn advance(&mut self, link: ChainLink, hash: Hash) -> Result<Head, ChainBreak> {
        self.lines += 1;
        let start = (Seq::FIRST, Head::empty(link.stream));
        let (_, head) = self.streams.entry(link.stream).or_insert(start);
        link.follows(head).map_err(|error| ChainBreak { line: self.lines, error })?;
        *head = Head { stream: link.stream, seq: link.seq, hash };
        Ok(*head)
    }

    /// Checks a line against the place and hash that were stored with it. This detects an edit even
    /// to the last line of a stream.
    pub fn check_stored(&mut self, line: &[u8], stored: Head) -> Result<(), ChainBreak> {
        let error = ChainError::Altered { stream: stored.stream, seq: stored.seq };
        let altered = ChainBreak { line: self.lines + 1, error };
        if Hash::of(line) == stored.hash && self.check(line)? == stored {
            Ok(())
        } else {
            Err(altered)
        }
    }

    /// Checks that a stream ended at the head that was recorded for it.
    pub fn check_end(&self, recorded: Head) -> Result<(), ChainBreak> {
        let stream = recorded.stream;
        let head = self.streams.get(&stream).map_or(Head::empty(stream), |(_, head)| *head);
        let error = match head {
            _ if head == recorded => return Ok(()),
            _ if head.seq < recorded.seq => {
                ChainError::CutShort { stream, seq: head.seq.next(), end: recorded.seq }
            }
            _ => ChainError::Altered { stream, seq: head.seq },
        };
        Err(ChainBreak { line: self.lines, error })
    }

    /// The range that was checked in each stream, with its head.
    pub fn streams(&self) -> impl Iterator<Item = (RangeInclusive<Seq>, Head)> {
        self.streams.values().map(|(first, head)| (*first..=head.seq, *head))
    }

    pub fn events(&self) -> u64 {
        self.lines - self.blank_lines
    }
}
