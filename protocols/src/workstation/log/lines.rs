//! Finds a file's lines before decoding it, so that every offset is exact and no character is split.

use encoding_rs::{UTF_16BE, UTF_16LE};

use crate::text::charset::Charset;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TextFormat {
    /// UTF-8 or a code page. Unless one is configured, it is detected for each line.
    Bytes(Option<Charset>),
    Utf16Le,
    Utf16Be,
}

#[derive(Debug, PartialEq, Eq)]
pub struct LogLine {
    pub text: String,
    /// Where it starts in the bytes that it came from, and where the next one does.
    pub start: usize,
    pub next: usize,
    /// Whether a line end follows it. Only the last can lack one.
    pub is_ended: bool,
}

impl TextFormat {
    /// Detects the format from a file's first bytes. UTF-16 with no byte-order mark is recognised
    /// by the positions of its zero bytes.
    pub fn detect(head: &[u8], configured: Option<Charset>) -> Self {
        let zeros = |first| head.iter().skip(first).step_by(2).filter(|byte| **byte == 0).count();
        let leads = |more: usize, fewer: usize| more > 2 * fewer + 1 && more * 16 > head.len();
        match head {
            [0xff, 0xfe, ..] => Self::Utf16Le,
            [0xfe, 0xff, ..] => Self::Utf16Be,
            _ if leads(zeros(1), zeros(0)) => Self::Utf16Le,
            _ if leads(zeros(0), zeros(1)) => Self::Utf16Be,
            _ => Self::Bytes(configured),
        }
    }

    /// The size of a code unit. Offsets are multiples of it.
    pub fn unit(self) -> usize {
        if matches!(self, Self::Bytes(_)) { 1 } else { 2 }
    }

    /// Splits at CR and at LF, so CR LF leaves an empty line between them.
    pub fn lines(self, bytes: &[u8]) -> impl Iterator<Item = LogLine> {
        let unit = self.unit();
        let mut next = 0;
        let bytes = &bytes[..bytes.len() / unit * unit];
        let is_end = move |code: &[u8]| {
            matches!(
                (self, code),
                (Self::Bytes(_), [b'\r' | b'\n'])
                    | (Self::Utf16Le, [b'\r' | b'\n', 0])
                    | (Self::Utf16Be, [0, b'\r' | b'\n'])
            )
        };
        std::iter::from_fn(move || {
            let start = next;
            let rest = bytes.get(next..).filter(|rest| !rest.is_empty())?;
            let length = rest.chunks(unit).position(is_end).map(|units| units * unit);
            next += length.map_or(rest.len(), |length| length + unit);
            Some(LogLine {
                text: self.decode(&rest[..length.unwrap_or(rest.len())]),
                start,
                next,
                is_ended: length.is_some(),
            })
        })
    }

    fn decode(self, bytes: &[u8]) -> String {
        let text = match self {
            Self::Bytes(configured) => {
                let bytes = crate::text::charset::without_bom(bytes);
                Charset::choose(bytes, configured, || None).decode(bytes)
            }
            Self::Utf16Le => UTF_16LE.decode_without_bom_handling(bytes).0,
            Self::Utf16Be => UTF_16BE.decode_without_bom_handling(bytes).0,
        };
        // Some programs write a byte-order mark each time they open the file. A file that is
        // truncated while a program writes to it is filled with zeros. A DOS file ends in Ctrl+Z.
        text.trim_matches(['\u{feff}', '\0', '\u{1a}']).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn utf16_is_known_without_a_mark_and_split_only_at_real_line_ends() {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let bytes: Vec<u8> = "Ċ one ਊ\r\ntwo 😀".encode_utf16().flat_map(order).collect();
            let lines: Vec<_> = TextFormat::detect(&bytes, None)
                .lines(&bytes)
                .map(|line| (line.text, line.is_ended))
                .collect();
            assert_eq!(
                lines,
                [("Ċ one ਊ".into(), true), (String::new(), true), ("two 😀".into(), false)]
            );
        }
    }

    #[test]
    fn run_of_zeros_is_not_taken_for_utf16() {
        let bytes = [&[0; 501][..], b"caf\xe9\n"].concat();
        assert_eq!(TextFormat::detect(&bytes, None).lines(&bytes).next().unwrap().text, "café");
    }
}
