//! Small text files that people save: with or without a byte-order mark, in UTF-8 or UTF-16.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

const MAX_BYTES: u64 = 4 << 20;

/// Bytes that are not valid text come out as U+FFFD.
pub fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_BYTES {
        return Err(io::Error::other("the file is over 4 MiB"));
    }
    Ok(unmarked_encoding(&bytes).decode(&bytes).0.into_owned())
}

/// Reads a file that contains only a secret.
pub fn read_secret(path: &Path) -> io::Result<String> {
    let text = read(path)?;
    match text.trim() {
        "" => Err(io::Error::other("the file is empty")),
        secret if secret.bytes().all(|byte| byte.is_ascii_graphic()) => Ok(secret.into()),
        _ => Err(io::Error::other("the file must hold one word of ASCII and nothing else")),
    }
}

/// The encoding of text that has no byte-order mark, and that starts with an ASCII character.
fn unmarked_encoding(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, ..] => UTF_16BE,
        _ => UTF_8,
    }
}
