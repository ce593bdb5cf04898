//! Character sets, for senders that declare theirs wrongly or not at all.

use std::borrow::Cow;
use std::str::FromStr;

use encoding_rs::{Encoding, ISO_2022_JP, UTF_8, WINDOWS_1252};

/// Decoding can make text three times as long. The text is cut here, which only a message with
/// megabytes of binary data reaches.
const MAX_DECODED_BYTES: usize = 20 << 20;

/// A character set in which the protocols' delimiters are single ASCII bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Charset(&'static Encoding);

impl Charset {
    /// Chooses the first that applies: the configured set; UTF-8, if the bytes are valid UTF-8; the
    /// declared set; Windows-1252, which matches ISO 8859-1 on every printable character.
    pub(crate) fn choose(
        bytes: &[u8],
        configured: Option<Self>,
        declared: impl FnOnce() -> Option<Self>,
    ) -> Self {
        if let Some(configured) = configured {
            return configured;
        }
        let is_utf8 = str::from_utf8(bytes).is_ok();
        // ISO-2022-JP is seven-bit, so it is also valid UTF-8. Only its ESC bytes show the
        // difference.
        if is_utf8 && memchr::memchr(0x1b, bytes).is_none() {
            return Self(UTF_8);
        }
        match declared() {
            Some(Self(declared)) if is_utf8 && declared != ISO_2022_JP => Self(UTF_8),
            Some(declared) if declared.0 != UTF_8 => declared,
            _ if is_utf8 => Self(UTF_8),
            _ => Self(WINDOWS_1252),
        }
    }

    pub(crate) fn decode(self, bytes: &[u8]) -> Cow<'_, str> {
        let is_unchanged = self.0 == UTF_8 || self.0.is_ascii_compatible() && bytes.is_ascii();
        if bytes.len() <= MAX_DECODED_BYTES / 3 || is_unchanged && str::from_utf8(bytes).is_ok() {
            return self.0.decode_without_bom_handling(bytes).0;
        }
        let mut text = String::with_capacity(MAX_DECODED_BYTES);
        let _ = self.0.new_decoder_without_bom_handling().decode_to_string(bytes, &mut text, true);
        text.into()
    }

    pub(crate) fn encode(self, text: &str) -> Cow<'_, [u8]> {
        self.0.encode(text).0
    }
}

impl FromStr for Charset {
    type Err = String;

    /// Takes the usual labels, such as `windows-1251`, and the names of HL7 table 0211.
    fn from_str(name: &str) -> Result<Self, String> {
        let lower = name.trim().to_ascii_lowercase();
        let label = match lower.as_str() {
            "unicode" | "unicode utf-8" => "utf-8".into(),
            "gb 18030-2000" => "gb18030".into(),
            "ks x 1001" => "euc-kr".into(),
            "big-5" => "big5".into(),
            "iso ir87" | "iso ir159" => "iso-2022-jp".into(),
            "iso ir14" => "shift_jis".into(),
            other => other.replace("8859/", "iso-8859-"),
        };
        Encoding::for_label_no_replacement(label.as_bytes())
            .filter(|encoding| encoding.output_encoding() == *encoding)
            .map(Self)
            .ok_or_else(|| {
                format!("\"{name}\" is not a character set that an instrument link can use")
            })
    }
}

/// `bytes` without a UTF-8 byte-order mark.
pub(crate) fn without_bom(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(bytes: &[u8], configured: &str, declared: &str) -> String {
        Charset::choose(bytes, configured.parse().ok(), || declared.parse().ok())
            .decode(bytes)
            .into()
    }

    #[test]
    fn wrong_or_missing_declaration_is_outvoted_by_the_bytes() {
        assert_eq!(decode(b"M\xfcller", "", ""), "Müller");
        assert_eq!(decode(b"M\xfcller", "", "UNICODE UTF-8"), "Müller");
        assert_eq!(decode("Müller".as_bytes(), "", "8859/1"), "Müller");
    }

    #[test]
    fn declared_and_configured_sets_are_used() {
        assert_eq!(decode(b"\xb3\xf3d\xbc", "", "8859/2"), "łódź");
        assert_eq!(decode(b"\x1b$B;3\x1b(B", "", "ISO IR87"), "山");
        assert_eq!(decode(b"\xd5\xc5", "gbk", "8859/1"), "张");
        assert!("utf-16".parse::<Charset>().is_err());
    }
}
