//! Bundles and archives: events with a signed manifest, which anyone with the public key can check.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::Path;

use jiff::Timestamp;
use labtap_protocols::audit::{ChainLink, Hash, Head, Verifier, without_newline};
use labtap_protocols::delivery::receipt::MAX_BATCH_BYTES;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use sha2::{Digest as _, Sha256};

use super::signed::{Document, VERSION, open_signed};
use crate::error::Error;
use crate::handle::keys::PublicKey;

pub(crate) const BUNDLE_FORMAT: &str = "labtap-bundle";
pub(crate) const ARCHIVE_FORMAT: &str = "labtap-archive";

#[derive(Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) time: Timestamp,
    pub(crate) made_by: String,
    /// The filters that selected the events. If empty, the file has every event that the store had.
    pub(crate) filters: Map<String, Value>,
    pub(crate) record_count: u64,
    /// The hash of all the lines, each with its line feed.
    pub(crate) sha256: Hash,
    /// For an archive: the name and hash of each file beside the manifest.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) files: Vec<(String, Hash)>,
}

/// Counts and hashes lines.
#[derive(Default)]
pub(crate) struct LineHasher {
    hasher: Sha256,
    pub(crate) lines: u64,
}

impl LineHasher {
    pub(crate) fn add(&mut self, line: &[u8]) {
        self.hasher.update(line);
        self.hasher.update(b"\n");
        self.lines += 1;
    }

    pub(crate) fn hash(&self) -> Hash {
        Hash(self.hasher.clone().finalize().into())
    }
}

impl Manifest {
    /// Writes a bundle's first line.
    pub(crate) fn write_bundle_header(out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "{}", serde_json::json!({ "format": BUNDLE_FORMAT, "v": VERSION }))
    }

    /// Checks an archive: its manifest's signature, the hash of each file, and the event lines in
    /// the first file.
    pub(crate) fn check_archive(
        document: &[u8],
        path: &Path,
        keys: &[PublicKey],
    ) -> Result<Self, Error> {
        let manifest = signed_by(document, ARCHIVE_FORMAT, &path.display().to_string(), keys)?;
        let mut hasher = LineHasher::default();
        for (index, (name, sha256)) in manifest.files.iter().enumerate() {
            let path = path.with_file_name(Path::new(name).file_name().unwrap_or_default());
            if hash_file(&path)? != *sha256 {
                return Err(Error::Tampered(format!("{} was altered", path.display())));
            } else if index == 0 {
                let mut lines = BufReader::new(flate2::read::GzDecoder::new(
                    File::open(&path).map_err(Error::file(&path))?,
                ));
                while let Some(line) = next_line(&mut lines).map_err(Error::file(&path))? {
                    hasher.add(line.strip_suffix(b"\n").unwrap_or(&line));
                }
            }
        }
        manifest.check(&hasher).map(|()| manifest)
    }

    fn check(&self, hasher: &LineHasher) -> Result<(), Error> {
        match (hasher.lines, self.record_count) {
            (found, signed) if found != signed => {
                Err(Error::Tampered(format!("it holds {found} events, and {signed} were signed")))
            }
            _ if hasher.hash() != self.sha256 => {
                Err(Error::Tampered("an event was altered or moved since it was signed".into()))
            }
            _ => Ok(()),
        }
    }

    fn describe(&self, what: &str) -> String {
        let covers = match self.filters.is_empty() {
            true => "all events that the store had".into(),
            false => format!("those that match {}", Value::from(self.filters.clone())),
        };
        format!(
            "{what} of {} events, signed on {:.0} for {}: {covers}",
            self.record_count, self.time, self.made_by
        )
    }
}

pub(crate) fn hash_file(path: &Path) -> Result<Hash, Error> {
    let read = || {
        let mut file = BufReader::with_capacity(1 << 16, File::open(path)?);
        let mut hasher = Sha256::new();
        while let bytes @ [_, ..] = file.fill_buf()? {
            let length = bytes.len();
            hasher.update(bytes);
            file.consume(length);
        }
        Ok(Hash(hasher.finalize().into()))
    };
    read().map_err(Error::file(path))
}

/// Whether a file with this first line is a bundle or an archive's manifest.
pub fn is_signed_file(first_line: &[u8]) -> bool {
    parse_header(first_line).is_some()
}

/// Checks a bundle or an archive. `rest` is the file after its first line. Returns a description of
/// the contents and, for a bundle of a whole store, the verified chains.
pub fn check_signed_file(
    path: &Path,
    first_line: &[u8],
    rest: &mut dyn BufRead,
    keys: &[PublicKey],
) -> Result<(String, Option<Verifier>), Error> {
    let mut next = || next_line(rest).map_err(Error::file(path));
    match parse_header(first_line) {
        Some(Document { v: found, .. }) if found > VERSION => {
            return Err(Error::NewerFormat { what: "the file", found, known: VERSION });
        }
        Some(header) if header.format == ARCHIVE_FORMAT => {
            let document = [first_line, &next()?.unwrap_or_default()].concat();
            return Ok((
                Manifest::check_archive(&document, path, keys)?.describe("an archive"),
                None,
            ));
        }
        _ => {}
    }
    let mut hasher = LineHasher::default();
    let mut verifier = Verifier::default();
    let mut heads = HashMap::new();
    let mut unchained = None;
    let mut altered = None;
    let mut document = loop {
        let line = next()?
            .ok_or_else(|| Error::Tampered("it is cut short: its signature is missing".into()))?;
        let event = without_newline(&line);
        let link = ChainLink::parse(event).ok();
        if link.is_none() && parse_header(event).is_some() {
            break line;
        }
        hasher.add(event);
        unchained = unchained.or_else(|| verifier.check(event).err());
        // A filtered bundle has gaps, so only events with consecutive seqs can be checked against
        // each other.
        if let Some(link) = link {
            let before = heads.insert(
                link.stream,
                Head { stream: link.stream, seq: link.seq, hash: Hash::of(event) },
            );
            altered = altered.or(before
                .filter(|before| before.seq.next() == link.seq)
                .and_then(|before| link.follows(&before).err()));
        }
    };
    document.extend(next()?.unwrap_or_default());
    while let Some(line) = next()? {
        if !line.trim_ascii().is_empty() {
            return Err(Error::Tampered("something was added after its signature".into()));
        }
    }
    let manifest = signed_by(&document, BUNDLE_FORMAT, "its manifest", keys)?;
    let is_whole = manifest.filters.is_empty();
    match (unchained.filter(|_| is_whole), altered) {
        (Some(broken), _) => return Err(broken.into()),
        (_, Some(error)) => return Err(Error::Tampered(error.to_string())),
        _ => manifest.check(&hasher)?,
    }
    if is_whole {
        verifier.check_purges(|_| true)?;
    }
    Ok((manifest.describe("a bundle"), is_whole.then_some(verifier)))
}

fn signed_by(
    document: &[u8],
    format: &str,
    name: &str,
    keys: &[PublicKey],
) -> Result<Manifest, Error> {
    match open_signed(document, format, name)? {
        (manifest, key) if keys.contains(&key) => Ok(manifest),
        (_, key) if keys.is_empty() => Err(Error::NoPublicKey { signer: key.to_string() }),
        (_, key) => Err(Error::Tampered(format!("{name} is signed by another key, {key}"))),
    }
}

fn parse_header(line: &[u8]) -> Option<Document<()>> {
    let header: Document<()> =
        serde_json::from_slice(line).ok().filter(|_| ChainLink::parse(line).is_err())?;
    [BUNDLE_FORMAT, ARCHIVE_FORMAT].contains(&&*header.format).then_some(header)
}

fn next_line(file: &mut dyn BufRead) -> io::Result<Option<Vec<u8>>> {
    let mut line = Vec::new();
    file.take(MAX_BATCH_BYTES as u64 + 2)
        .read_until(b'\n', &mut line)
        .map(|length| (length > 0).then_some(line))
}
