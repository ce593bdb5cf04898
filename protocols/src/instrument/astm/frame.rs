//! A frame: `STX digit text ETB|ETX checksum CR LF`.

pub const STX: u8 = 0x02;
pub const ETX: u8 = 0x03;
pub const EOT: u8 = 0x04;
pub const ENQ: u8 = 0x05;
pub const ACK: u8 = 0x06;
pub const NAK: u8 = 0x15;
pub const ETB: u8 = 0x17;

/// The most text in a frame that we send. Both editions of the standard allow this much.
const MAX_TEXT_BYTES: usize = 240;

/// A frame as it was received, from its STX through its checksum.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Frame {
    pub(super) raw: Vec<u8>,
}

impl Frame {
    pub(super) fn number(&self) -> Option<u8> {
        self.raw.get(1).filter(|digit| (b'0'..=b'7').contains(digit)).map(|digit| digit - b'0')
    }

    pub(super) fn text(&self) -> &[u8] {
        self.raw.get(2..self.raw.len().saturating_sub(3)).unwrap_or_default()
    }

    /// Whether it ends in ETX, and so ends a record too.
    pub(super) fn is_final(&self) -> bool {
        matches!(self.raw[..], [.., ETX, _, _])
    }

    /// Whether `earlier`, a frame or the start of one without its STX, is this frame with at most
    /// two bytes of its text damaged.
    pub(super) fn is_resend_of(&self, earlier: &[u8]) -> bool {
        let differences =
            self.text().iter().zip(earlier.iter().skip(1)).filter(|(own, other)| own != other);
        earlier.len() < self.raw.len() && differences.count() <= 2
    }

    pub(super) fn is_intact(&self) -> bool {
        match &self.raw[..] {
            [STX, summed @ .., high, low] => checksum(summed).eq_ignore_ascii_case(&[*high, *low]),
            _ => false,
        }
    }
}

/// One frame, ready for the wire. `end` is [`ETB`] or [`ETX`].
pub fn encode(number: usize, text: &[u8], end: u8) -> Vec<u8> {
    let mut frame = [&[STX, b"01234567"[number % 8]], text, &[end]].concat();
    frame.extend(checksum(&frame[1..]));
    frame.extend(b"\r\n");
    frame
}

/// The frames that carry `records`. Each record starts a new frame.
pub fn encode_all(records: &[u8]) -> Vec<Vec<u8>> {
    let chunks = records
        .split_inclusive(|byte| *byte == b'\r')
        .flat_map(|record| record.chunks(MAX_TEXT_BYTES));
    let end = |chunk: &[u8]| if chunk.ends_with(b"\r") { ETX } else { ETB };
    chunks.zip(1..).map(|(chunk, number)| encode(number, chunk, end(chunk))).collect()
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    let sum = bytes.iter().fold(0u8, |sum, byte| sum.wrapping_add(*byte));
    [sum >> 4, sum & 15].map(|digit| b"0123456789ABCDEF"[usize::from(digit)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn checksum_covers_the_digit_through_the_end_byte() {
        assert_eq!(encode(3, b"L|1|N\r", ETX), b"\x023L|1|N\r\x0306\r\n");
    }

    #[test]
    fn long_record_spans_frames_and_numbers_wrap() {
        let frames = encode_all(&[&[b'x'; 2000][..], b"\r"].concat());
        assert_eq!(frames.iter().map(|frame| frame[1]).collect::<Vec<_>>(), b"123456701");
        assert_eq!((frames[0][242], frames[8][83]), (ETB, ETX));
    }
}
