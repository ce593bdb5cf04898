//! Offline delivery. A backlog file carries events to a store, and a receipt file carries the
//! store's replies back.
//!
//! Both have MACs whose key is the hash of the agent's token, which both sides know. So the token
//! is never in a file, and the person who carries the files cannot forge them.

use std::io::{self, BufRead, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::receipt::{Conflict, MAX_PAYLOAD_BATCH_BYTES, Receipt};
use crate::audit::{Hash, Head, PseudonymKey, StreamId};

/// The most replies in a receipt file.
pub const MAX_REPLIES: usize = 64;

const VERSION: u64 = 1;
const MAX_HEADER_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FileKind {
    #[serde(rename = "labtap-backlog")]
    Backlog,
    #[serde(rename = "labtap-receipt")]
    Receipt,
}

/// A file's first line.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FileHeader {
    pub format: FileKind,
    v: u64,
    /// Tells the store which agent's key to use. It does not reveal the key.
    pub key_id: Hash,
    pub destination: String,
}

/// What one section of a file contains.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Section {
    /// The body of a `POST /v1/payloads`. A batch's payloads come before its events.
    Payloads,
    /// The body of a `POST /v1/events`.
    Events(BatchSummary),
    Receipt(BatchSummary, Receipt),
    Conflict(BatchSummary, Conflict),
    End,
}

/// What the agent needs to know about a batch to handle the reply to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BatchSummary {
    pub events: usize,
    pub last: Head,
    pub is_oldest: bool,
    pub current: StreamId,
}

#[derive(Debug, thiserror::Error)]
pub enum BacklogFileError {
    #[error("it is not a labtap {0} file")]
    Foreign(&'static str),
    #[error(
        "it has format {0}, and this labtap reads up to {VERSION}\n  help: install a newer labtap"
    )]
    Newer(u64),
    #[error("it is cut short, altered, or made for another token\n  help: make the file again")]
    Damaged,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The line before each section's bytes.
#[derive(Serialize, Deserialize)]
struct SectionHeader {
    #[serde(rename = "piece")]
    section: Section,
    bytes: u64,
    #[serde(rename = "seal")]
    mac: String,
}

/// Writes or reads the sections of one file. Each MAC covers the MAC before it, so no section can
/// be left out.
pub struct SectionCodec {
    key: PseudonymKey,
    last_mac: String,
}

pub fn key_id(token_hash: Hash) -> Hash {
    Hash::of(&token_hash.0)
}

impl FileHeader {
    pub fn new(format: FileKind, token_hash: Hash, destination: &str) -> Self {
        Self { format, v: VERSION, key_id: key_id(token_hash), destination: destination.into() }
    }

    pub fn read(format: FileKind, file: &mut impl BufRead) -> Result<Self, BacklogFileError> {
        let name = if format == FileKind::Backlog { "backlog" } else { "receipt" };
        match read_json_line::<Self>(file)?.filter(|header| header.format == format) {
            Some(header) if header.v > VERSION => Err(BacklogFileError::Newer(header.v)),
            header => header.ok_or(BacklogFileError::Foreign(name)),
        }
    }

    pub fn write(&self, file: &mut impl Write) -> io::Result<()> {
        writeln!(file, "{}", serde_json::json!(self))
    }

    pub fn codec(&self, token_hash: Hash) -> SectionCodec {
        SectionCodec {
            key: PseudonymKey::new(&token_hash.0),
            last_mac: serde_json::json!(self).to_string(),
        }
    }
}

impl SectionCodec {
    pub fn write(
        &mut self,
        file: &mut impl Write,
        section: Section,
        body: &[u8],
    ) -> io::Result<()> {
        let header =
            SectionHeader { section, bytes: body.len() as u64, mac: self.next_mac(section, body) };
        writeln!(file, "{}", serde_json::json!(header))?;
        file.write_all(body)
    }

    /// The next section, or `None` after the last.
    pub fn read(
        &mut self,
        file: &mut impl BufRead,
    ) -> Result<Option<(Section, Vec<u8>)>, BacklogFileError> {
        let header = read_json_line::<SectionHeader>(file)?.ok_or(BacklogFileError::Damaged)?;
        let mut body = Vec::new();
        file.take(header.bytes.min(MAX_PAYLOAD_BATCH_BYTES as u64)).read_to_end(&mut body)?;
        let macs =
            [self.next_mac(header.section, &body), header.mac].map(|mac| Hash::of(mac.as_bytes()));
        if macs[0] != macs[1] || body.len() as u64 != header.bytes {
            return Err(BacklogFileError::Damaged);
        }
        Ok((header.section != Section::End).then_some((header.section, body)))
    }

    fn next_mac(&mut self, section: Section, body: &[u8]) -> String {
        let covered =
            format!("{}\n{}\n{}", self.last_mac, serde_json::json!(section), Hash::of(body));
        self.last_mac = self.key.digest(&covered);
        self.last_mac.clone()
    }
}

fn read_json_line<T: DeserializeOwned>(file: &mut impl BufRead) -> io::Result<Option<T>> {
    let mut line = Vec::new();
    file.take(MAX_HEADER_BYTES).read_until(b'\n', &mut line)?;
    Ok(serde_json::from_slice(&line).ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bodies(mut file: &[u8], key: Hash) -> Result<Vec<Vec<u8>>, BacklogFileError> {
        let mut codec = FileHeader::read(FileKind::Backlog, &mut file)?.codec(key);
        std::iter::from_fn(|| codec.read(&mut file).transpose())
            .map(|section| Ok(section?.1))
            .collect()
    }

    #[test]
    fn any_cut_any_changed_bit_and_another_key_are_refused() {
        let key = Hash::of(b"token");
        let mut file = Vec::new();
        let header = FileHeader::new(FileKind::Backlog, key, "central");
        let mut codec = header.codec(key);
        header.write(&mut file).unwrap();
        codec.write(&mut file, Section::Payloads, b"one\n").unwrap();
        codec.write(&mut file, Section::End, b"").unwrap();
        assert_eq!(bodies(&file, key).unwrap(), [b"one\n"]);
        assert!(bodies(&file, Hash::ZERO).is_err());
        for at in 0..file.len() - 1 {
            assert!(bodies(&file[..at], key).is_err(), "cut at {at}");
            let mut changed = file.clone();
            changed[at] ^= 2;
            assert!(bodies(&changed, key).is_err(), "change at {at}");
        }
    }
}
