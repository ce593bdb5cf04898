//! Shows live traffic to a technician. Control characters are shown by name, and all text is masked
//! except the fields on an allow-list.

use super::astm::frame::{ENQ, EOT, ETB, ETX, STX};
use super::message::Protocol;
use crate::audit::PatientMasker;
use crate::text::notation::show;

/// Longer text is masked without being looked at.
const MAX_WORD_BYTES: usize = 64;

/// What is shown in place of masked text, whatever its length.
const MASK: &str = "***";

/// Renders one direction of one connection. It may start in mid-message: all text is masked until a
/// header comes.
pub struct Tracer {
    scanner: Scanner,
    masker: PatientMasker,
    shows_sample_ids: bool,
}

/// Tracks the record and field that each byte belongs to.
#[derive(Clone)]
struct Scanner {
    protocol: Protocol,
    /// The field delimiter and the others, from the header of the current message.
    delimiters: Option<(u8, Vec<u8>)>,
    record: Vec<u8>,
    field: usize,
    component: usize,
    /// The text since the last delimiter, and whether its mask has already been shown.
    word: Vec<u8>,
    is_word_masked: bool,
    frame_part: FramePart,
    /// The last ASTM frame's number and the state before that frame, in case it is sent again.
    last_frame: Option<(u8, Box<Self>)>,
}

/// The part of an ASTM frame that comes next.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FramePart {
    Text,
    Number,
    Checksum { missing: u8 },
    Trailer,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum FieldKind {
    Shown,
    SampleId,
    PatientId,
    PatientName,
    BirthDate,
    Masked,
}

impl Tracer {
    pub fn new(protocol: Protocol, shows_sample_ids: bool) -> Self {
        let scanner = Scanner {
            protocol,
            delimiters: None,
            record: Vec::new(),
            field: 0,
            component: 0,
            word: Vec::new(),
            is_word_masked: false,
            frame_part: FramePart::Text,
            last_frame: None,
        };
        Self { scanner, masker: PatientMasker::default(), shows_sample_ids }
    }

    pub fn render(&mut self, bytes: &[u8]) -> String {
        // A first pass learns the patient's data, because an earlier field may repeat the patient
        // id.
        let mut ahead = self.scanner.clone();
        let mut text = String::new();
        bytes.iter().for_each(|byte| ahead.step(*byte, &mut self.masker, false, &mut text));
        text.clear();
        bytes.iter().for_each(|byte| {
            self.scanner.step(*byte, &mut self.masker, self.shows_sample_ids, &mut text)
        });
        if self.scanner.delimiters.is_none() && self.scanner.word.len() > 4
            || self.scanner.protocol == Protocol::Raw
        {
            self.scanner.mask_partial_word(&mut text);
        }
        if self.scanner.delimiters.is_none() {
            self.masker = PatientMasker::default();
        }
        text
    }
}

impl Scanner {
    fn step(
        &mut self,
        byte: u8,
        masker: &mut PatientMasker,
        shows_sample_ids: bool,
        text: &mut String,
    ) {
        let is_astm = self.protocol == Protocol::Astm;
        let frame_part = std::mem::replace(&mut self.frame_part, FramePart::Text);
        let (field, others) = self
            .delimiters
            .as_ref()
            .map_or((None, &[][..]), |(field, others)| (Some(*field), others));
        let is_field = field == Some(byte);
        let is_other = others.contains(&byte);
        match byte {
            b'\r' | b'\n' if frame_part == FramePart::Trailer => self.frame_part = frame_part,
            b'0'..=b'7' if frame_part == FramePart::Number => self.start_frame(byte),
            _ if matches!(frame_part, FramePart::Checksum { .. }) && byte.is_ascii_hexdigit() => {
                let is_first = frame_part == FramePart::Checksum { missing: 2 };
                self.frame_part =
                    if is_first { FramePart::Checksum { missing: 1 } } else { FramePart::Trailer };
            }
            STX if is_astm => self.frame_part = FramePart::Number,
            ETB | ETX if is_astm => {
                self.mask_partial_word(text);
                self.frame_part = FramePart::Checksum { missing: 2 };
            }
            _ if byte.is_ascii_control() => {
                self.end_word(masker, shows_sample_ids, text);
                let ends_message = matches!(byte, 0x0b | 0x1c | ENQ | EOT) || self.record == b"L";
                self.record = Vec::new();
                self.field = 0;
                self.component = 0;
                if matches!(byte, ENQ | EOT) {
                    self.last_frame = None;
                }
                if ends_message {
                    self.delimiters = None;
                }
            }
            _ if self.starts_header(byte) => {
                self.record = std::mem::take(&mut self.word);
                text.extend(self.record.iter().map(|byte| char::from(*byte)));
                self.delimiters = Some((byte, Vec::new()));
                self.field = 2;
            }
            _ if self.is_in_delimiter_field() && !is_field && byte.is_ascii_punctuation() => {
                if let Some((_, others)) = &mut self.delimiters
                    && others.len() < 6
                {
                    others.push(byte);
                }
            }
            _ if is_field || is_other => {
                self.end_word(masker, shows_sample_ids, text);
                self.component = if is_field { 0 } else { self.component + 1 };
                self.field +=
                    usize::from(is_field) + usize::from(is_field && is_astm && self.field == 0);
            }
            _ => {
                if self.word.len() >= MAX_WORD_BYTES {
                    return self.mask_partial_word(text);
                }
                return self.word.push(byte);
            }
        }
        text.push_str(&show(byte));
    }

    /// Restores the state if this frame is a resend. Otherwise its fields would be counted twice,
    /// and a masked field could be taken for one that is shown.
    fn start_frame(&mut self, number: u8) {
        match self.last_frame.take() {
            Some((last, before)) if last == number => *self = *before,
            Some((last, _)) if (last + 1) % 8 != number % 8 => self.delimiters = None,
            _ => {}
        }
        self.last_frame = Some((number, self.clone().into()));
    }

    fn starts_header(&self, byte: u8) -> bool {
        let name: &[u8] = match self.protocol {
            Protocol::Hl7 => b"MSH",
            Protocol::Astm => b"H",
            Protocol::Raw => return false,
        };
        self.field == 0 && self.word == name && byte.is_ascii_punctuation()
    }

    fn is_in_delimiter_field(&self) -> bool {
        self.field == 2 && matches!(&self.record[..], b"MSH" | b"H")
    }

    /// Masks a word that is not yet complete.
    fn mask_partial_word(&mut self, text: &mut String) {
        if !self.word.is_empty() && !std::mem::replace(&mut self.is_word_masked, true) {
            text.push_str(MASK);
        }
    }

    fn end_word(&mut self, masker: &mut PatientMasker, shows_sample_ids: bool, text: &mut String) {
        let bytes = std::mem::take(&mut self.word);
        let was_masked = std::mem::take(&mut self.is_word_masked);
        let word = crate::text::charset::Charset::choose(&bytes, None, || None).decode(&bytes);
        let word = word.trim();
        let kind = self.field_kind(&bytes);
        if self.field == 0 {
            self.record.clone_from(&bytes);
        }
        match kind {
            FieldKind::PatientId => masker.learn_id(word),
            FieldKind::PatientName => masker.learn_name(word),
            FieldKind::BirthDate => masker.learn_birth_date(word),
            _ => {}
        }
        let is_shown = match kind {
            FieldKind::Shown => !masker.is_repeated_in(word),
            FieldKind::SampleId => shows_sample_ids && !masker.is_repeated_in_sample_id(word),
            _ => word.is_empty(),
        };
        match is_shown {
            _ if was_masked => {}
            true => text.extend(bytes.iter().map(|byte| show(*byte))),
            false => text.push_str(MASK),
        }
    }

    fn field_kind(&self, word: &[u8]) -> FieldKind {
        let is_name = word.len() <= 3
            && word.iter().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit());
        match (&self.record[..], self.field) {
            _ if self.delimiters.is_none() => FieldKind::Masked,
            (_, 0) if is_name && word.first().is_some_and(u8::is_ascii_uppercase) => {
                FieldKind::Shown
            }
            (b"PID", 2..=4 | 18..=21) | (b"P", 3..=5) | (b"MRG", 1) | (b"PV1", 19) => {
                FieldKind::PatientId
            }
            (b"Q", 3) if self.component == 0 => FieldKind::PatientId,
            (b"PID", 5 | 6 | 9) | (b"P", 6 | 7) | (b"NK1", 2) => FieldKind::PatientName,
            (b"PID", 7) | (b"P", 8) => FieldKind::BirthDate,
            (b"SPM", 2) | (b"SAC", 3) | (b"OBR" | b"ORC", 2 | 3) | (b"O", 3 | 4) | (b"Q", 3) => {
                FieldKind::SampleId
            }
            (b"MSH", 3..=7 | 9..=21)
            | (b"MSA" | b"QAK", 1 | 2)
            | (b"ORC" | b"PID" | b"SPM" | b"QPD", 1)
            | (b"OBR", 1 | 4)
            | (b"OBX", 1..=3 | 6 | 11)
            | (b"EQU" | b"NDS", 1..=5)
            | (b"H", 3 | 5 | 10..=14)
            | (b"P" | b"C" | b"M", 2)
            | (b"O", 2 | 5 | 6 | 12 | 26)
            | (b"R", 2 | 3 | 5 | 9)
            | (b"Q", 2 | 5 | 13)
            | (b"L", 2 | 3) => FieldKind::Shown,
            _ => FieldKind::Masked,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::instrument::astm::frame::encode;
    use crate::instrument::testing::fixed_seed;

    const HL7: &[u8] = b"\x0bMSH|^~\\&|A||||1||ORU^R01|MRN5512|P\rPID|1||MRN5512||Okafor^Ada||19840229\rOBR|1|OKAFOR|S1\r\
        OBX|1|NM|K||6.25|mmol/L\rNTE|1||Ada fainted\x1c\r";

    fn astm(size: usize) -> Vec<u8> {
        let text = b"H|\\^&\rP|1|MRN5512|||Okafor^Ada||19840229\rO|1|MRN5512\rR|1|^^^K|6.25\rC|1|L|Ada fainted\rL|1|N\r";
        let frames = text.chunks(size).zip(1..).flat_map(|(text, number)| {
            encode(number, text, ETB).repeat(1 + usize::from(number % 3 == 2))
        });
        [ENQ].into_iter().chain(frames).chain([EOT]).collect()
    }

    #[test]
    fn structure_shows_and_the_patient_does_not() {
        let expected = "<VT>MSH|^~\\&|A||||1||ORU^R01|***|P<CR>PID|1||***||***^***||***<CR>OBR|1|***|S1<CR>\
            OBX|1|NM|K||***|mmol/L<CR>NTE|***||***<FS><CR>";
        assert_eq!(Tracer::new(Protocol::Hl7, true).render(HL7), expected);
        let shown = Tracer::new(Protocol::Astm, true).render(&astm(240));
        assert!(
            shown.starts_with(
                "<ENQ><STX>1H|\\^&<CR>P|1|***|||***^***||***<CR>O|1|***<CR>R|1|^^^K|***<CR>"
            ),
            "{shown}"
        );
        assert_eq!(
            Tracer::new(Protocol::Raw, true).render(b"\x02Patient 5512\r\n"),
            "<STX>***<CR><LF>"
        );
    }

    proptest! {
        #![proptest_config(fixed_seed())]

        #[test]
        fn no_starting_point_or_split_shows_the_patient(skip in 0..120usize, size in 1..60usize, frame in 1..60usize) {
            let hl7 = String::from_utf8_lossy(HL7).replacen("MRN5512", "7", 1).into_bytes();
            for (protocol, traffic) in [(Protocol::Hl7, hl7), (Protocol::Astm, astm(frame))] {
                let mut tracer = Tracer::new(protocol, true);
                let shown: String = traffic[skip.min(traffic.len())..].chunks(size).map(|chunk| tracer.render(chunk)).collect();
                for secret in ["5512", "kafo", "KAFO", "Ada", "1984", "6.25", "faint"] {
                    prop_assert!(!shown.contains(secret), "{}", shown);
                }
            }
        }
    }
}
