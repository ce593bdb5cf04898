//! The hash chain: each line names its stream, its position and the hash of the line before it.

use std::fmt;
use std::io::Write as _;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha2::{Digest, Sha256};
use uuid::Uuid;

/// A SHA-256 digest, written in lower-case hex.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Hash(pub [u8; 32]);

impl Hash {
    /// The `prev` of a stream's first event.
    pub const ZERO: Self = Self([0; 32]);

    pub fn of(bytes: &[u8]) -> Self {
        Self(Sha256::digest(bytes).into())
    }
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = [0; 64];
        hex::encode_to_slice(self.0, &mut digits).map_err(|_| fmt::Error)?;
        f.write_str(str::from_utf8(&digits).map_err(|_| fmt::Error)?)
    }
}

impl fmt::Debug for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Hash {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text, &mut bytes).map_err(|_| "a SHA-256 hash is 64 hex digits")?;
        Ok(Self(bytes))
    }
}

impl Serialize for Hash {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Hash {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct HexVisitor;

        impl de::Visitor<'_> for HexVisitor {
            type Value = Hash;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a SHA-256 hash in hex")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Hash, E> {
                text.parse().map_err(E::custom)
            }
        }
        deserializer.deserialize_str(HexVisitor)
    }
}

/// Identifies a stream: one chain of events, numbered from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StreamId(pub Uuid);

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// An event's position in its stream, from 1. Zero is the place before the first event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Seq(pub u64);

impl Seq {
    pub const FIRST: Self = Self(1);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for Seq {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The last event of a stream, as an agent or a store knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub stream: StreamId,
    pub seq: Seq,
    pub hash: Hash,
}

impl Head {
    pub fn empty(stream: StreamId) -> Self {
        Self { stream, seq: Seq(0), hash: Hash::ZERO }
    }

    /// Starts the line of the event that follows this one.
    pub(super) fn open_line(&self, capacity: usize) -> Vec<u8> {
        let mut line = Vec::with_capacity(capacity);
        let stream = self.stream;
        let seq = self.seq.next();
        let prev = self.hash;
        write!(line, r#"{{"stream":"{stream}","seq":{seq},"prev":"{prev}""#)
            .expect("a Vec takes every write");
        line
    }

    pub(super) fn advance(&mut self, line: &[u8]) {
        self.seq = self.seq.next();
        self.hash = Hash::of(line);
    }
}

/// Rewrites one of our own lines so that it follows `head`. Every byte after `prev` stays the same.
pub fn rechain(line: &[u8], head: &mut Head) -> Option<Vec<u8>> {
    const PREV: &[u8] = br#""prev":""#;
    let rest = line.get(memchr::memmem::find(line, PREV)? + PREV.len() + 65..)?;
    let mut moved = head.open_line(line.len());
    moved.extend_from_slice(rest);
    head.advance(&moved);
    Some(moved)
}

/// A line as it is hashed: without its LF or CR LF.
pub fn without_newline(line: &[u8]) -> &[u8] {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line)
}

/// The fields that give a line's place in a chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub struct ChainLink {
    pub stream: StreamId,
    pub seq: Seq,
    pub prev: Hash,
}

impl ChainLink {
    /// Reads the three chain fields. It skips the other fields, even if they are deeply nested or
    /// hold invalid text.
    pub fn parse(line: &[u8]) -> Result<Self, ChainError> {
        // serde's messages quote the input, so only the column is passed on.
        let link: Self = serde_json::from_slice(line)
            .map_err(|error| ChainError::NotAnEvent { column: error.column() })?;
        let is_object = line.trim_ascii_start().starts_with(b"{");
        if !is_object || !(1..=i64::MAX.unsigned_abs()).contains(&link.seq.0) {
            return Err(ChainError::NotAnEvent { column: 1 });
        }
        Ok(link)
    }

    /// Checks that this is the event straight after `head`.
    pub fn follows(&self, head: &Head) -> Result<(), ChainError> {
        let stream = self.stream;
        let seq = self.seq;
        if stream != head.stream {
            Err(ChainError::OtherStream { stream, expected: head.stream })
        } else if seq > head.seq.next() {
            Err(ChainError::Missing { stream, seq: head.seq.next(), found: seq })
        } else if seq <= head.seq {
            Err(ChainError::OutOfOrder { stream, seq, after: head.seq })
        } else if self.prev == head.hash {
            Ok(())
        } else if seq == Seq::FIRST {
            Err(ChainError::Altered { stream, seq })
        } else {
            Err(ChainError::WrongPrev { stream, seq, before: head.seq })
        }
    }

    /// The head that this line claims to follow.
    pub fn before(&self) -> Head {
        Head { stream: self.stream, seq: Seq(self.seq.0 - 1), hash: self.prev }
    }
}

/// Why a line does not fit its chain.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChainError {
    #[error(
        "not a JSON object with a UUID `stream`, a `seq` from 1 and a hex `prev` (column {column})"
    )]
    NotAnEvent { column: usize },
    #[error("an event of stream {stream} is among the events of stream {expected}")]
    OtherStream { stream: StreamId, expected: StreamId },
    #[error("stream {stream}: event seq {seq} is missing; the next one is seq {found}")]
    Missing { stream: StreamId, seq: Seq, found: Seq },
    #[error("stream {stream}: event seq {seq} is repeated or out of order; it follows seq {after}")]
    OutOfOrder { stream: StreamId, seq: Seq, after: Seq },
    #[error(
        "stream {stream}: event seq {before} was altered, or the `prev` of seq {seq} was altered"
    )]
    WrongPrev { stream: StreamId, seq: Seq, before: Seq },
    #[error("stream {stream}: event seq {seq} was altered")]
    Altered { stream: StreamId, seq: Seq },
    #[error(
        "stream {stream}: the events from seq {seq} on are missing; the stream should end at seq {end}"
    )]
    CutShort { stream: StreamId, seq: Seq, end: Seq },
    #[error(
        "stream {stream}: the events purged from seq {seq} on do not match a recorded purge; an event was removed outside a purge, or an event before them was altered"
    )]
    FalsePurge { stream: StreamId, seq: Seq },
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::audit::Verifier;

    fn stream(number: u128) -> StreamId {
        StreamId(Uuid::from_u128(number))
    }

    fn chain(count: usize) -> Vec<Vec<u8>> {
        let mut head = Head::empty(stream(1));
        let line = |n| {
            let mut line = head.open_line(0);
            line.extend(format!(r#","n":{n}}}"#).bytes());
            head.advance(&line);
            line
        };
        (0..count).map(line).collect()
    }

    fn first_error(lines: &[Vec<u8>]) -> Option<ChainError> {
        let mut verifier = Verifier::default();
        lines.iter().find_map(|line| verifier.check(line).err()).map(|broken| broken.error)
    }

    #[test]
    fn edit_removal_and_swap_each_name_the_first_bad_event() {
        let stream = stream(1);
        assert_eq!(first_error(&chain(5)), None);

        let mut edited = chain(5);
        edited[2].push(b' ');
        let wrong = ChainError::WrongPrev { stream, seq: Seq(4), before: Seq(3) };
        assert_eq!(first_error(&edited), Some(wrong));

        let missing =
            |seq, found| Some(ChainError::Missing { stream, seq: Seq(seq), found: Seq(found) });
        assert_eq!(first_error(&chain(5)[1..]), missing(1, 2));
        let mut swapped = chain(5);
        swapped.swap(2, 3);
        assert_eq!(first_error(&swapped), missing(3, 4));
    }

    #[test]
    fn rechained_line_keeps_everything_but_its_place() {
        let mut head = Head::empty(stream(2));
        let moved = rechain(&chain(3)[2], &mut head).unwrap();
        assert_eq!(ChainLink::parse(&moved).unwrap().before(), Head::empty(stream(2)));
        assert!(moved.ends_with(br#"0000","n":2}"#));
        assert_eq!(head.hash, Hash::of(&moved));
    }

    #[test]
    fn chain_fields_are_read_past_deep_nesting_and_bad_text() {
        let mut line = Head::empty(stream(1)).open_line(0);
        line.extend(
            format!(r#","x":{}{},"y":"\ud800"#, "[".repeat(100_000), "]".repeat(100_000)).bytes(),
        );
        line.extend(b"\xff\"}");
        assert_eq!(ChainLink::parse(&line).unwrap().seq, Seq::FIRST);
    }

    #[test]
    fn seq_zero_and_arrays_are_not_events() {
        let stream = stream(1);
        let prev = Hash::ZERO;
        assert!(ChainLink::parse(format!(r#"["{stream}",1,"{prev}"]"#).as_bytes()).is_err());
        let zero = format!(r#"{{"stream":"{stream}","seq":0,"prev":"{prev}"}}"#);
        assert!(ChainLink::parse(zero.as_bytes()).is_err());
    }
}
