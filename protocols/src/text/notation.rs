//! Bytes as people write them: `<STX>`, `<CR>`, `<0xF8>`.

const NAMES: [&str; 32] = [
    "NUL", "SOH", "STX", "ETX", "EOT", "ENQ", "ACK", "BEL", "BS", "HT", "LF", "VT", "FF", "CR",
    "SO", "SI", "DLE", "DC1", "DC2", "DC3", "DC4", "NAK", "SYN", "ETB", "CAN", "EM", "SUB", "ESC",
    "FS", "GS", "RS", "US",
];

/// A byte as itself if it is printable ASCII, and otherwise by its name or as `<0xF8>`.
pub fn show(byte: u8) -> String {
    match NAMES.get(usize::from(byte)) {
        Some(name) => format!("<{name}>"),
        None if byte < 0x7f => char::from(byte).into(),
        None => format!("<0x{byte:02X}>"),
    }
}

/// The reverse of [`show`], for a whole text. A `<` that does not start a name is kept as it is.
pub fn parse(mut text: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some(first) = text.chars().next() {
        let named = text.strip_prefix('<').and_then(|rest| rest.split_once('>')).and_then(
            |(name, rest)| {
                let control = NAMES
                    .iter()
                    .position(|known| known.eq_ignore_ascii_case(name))
                    .map(|byte| byte as u8);
                Some((
                    control.or_else(|| u8::from_str_radix(name.strip_prefix("0x")?, 16).ok())?,
                    rest,
                ))
            },
        );
        text = match named {
            Some((byte, rest)) => {
                bytes.push(byte);
                rest
            }
            None => {
                bytes.extend(first.to_string().bytes());
                &text[first.len_utf8()..]
            }
        };
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_read_back_as_it_is_shown() {
        let bytes: Vec<u8> = (0..=255).collect();
        assert_eq!(parse(&bytes.iter().map(|byte| show(*byte)).collect::<String>()), bytes);
        assert_eq!(parse("<stx><<END>\r"), b"\x02<<END>\r");
    }
}
