//! Bytes that belong to no frame. They are buffered, so that a noisy line gives few events and no
//! byte is lost.

use std::time::Duration;

use super::{Protocol, unparsed_event};
use crate::audit::{Direction, Draft, EventCode, Payload, PayloadKind};

/// A first burst is reported after this much quiet.
const QUIET_TIME: Duration = Duration::from_secs(1);

/// Later bursts are gathered for this long.
const REPORT_INTERVAL: Duration = Duration::from_secs(60);

const MAX_BYTES: usize = 1 << 20;

/// Collects one direction's noise until it is time to report it.
pub(crate) struct NoiseBuffer {
    protocol: Protocol,
    direction: Direction,
    bytes: Vec<u8>,
    started: Duration,
    last_input: Duration,
    last_reported: Option<Duration>,
    bursts: u64,
}

impl NoiseBuffer {
    pub(crate) fn new(protocol: Protocol, direction: Direction) -> Self {
        Self {
            protocol,
            direction,
            bytes: Vec::new(),
            started: Duration::ZERO,
            last_input: Duration::ZERO,
            last_reported: None,
            bursts: 0,
        }
    }

    /// Adds bytes. If the buffer is full, returns the event for it.
    pub(crate) fn push(&mut self, mut bytes: &[u8], now: Duration) -> Option<Draft> {
        if self.bytes.is_empty() {
            let start = bytes.iter().position(|byte| !is_filler(self.protocol, *byte))?;
            bytes = &bytes[start..];
            self.started = now;
            self.bursts = 1;
        } else if now >= self.last_input + QUIET_TIME {
            self.bursts += 1;
        }
        self.last_input = now;
        self.bytes.extend_from_slice(bytes);
        if self.bytes.len() >= MAX_BYTES { self.take() } else { None }
    }

    pub(crate) fn deadline(&self) -> Option<Duration> {
        let quiet = (self.last_input + QUIET_TIME).min(self.started + 5 * QUIET_TIME);
        let allowed = self.last_reported.map_or(Duration::ZERO, |last| last + REPORT_INTERVAL);
        (!self.bytes.is_empty()).then_some(quiet.max(allowed))
    }

    pub(crate) fn take_if_due(&mut self, now: Duration) -> Option<Draft> {
        self.deadline().filter(|deadline| *deadline <= now)?;
        self.last_reported = Some(now);
        self.take()
    }

    pub(crate) fn take(&mut self) -> Option<Draft> {
        if self.bytes.is_empty() {
            return None;
        }
        let bytes = std::mem::take(&mut self.bytes);
        let (code, cause, reason) = self.diagnose(&bytes);
        let mut draft = unparsed_event(code, self.protocol, self.direction, Payload::new(bytes));
        draft.payload_kind = PayloadKind::Noise;
        Some(draft.with("cause", cause).with("count", self.bursts).because(reason))
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    fn diagnose(&self, bytes: &[u8]) -> (EventCode, &'static str, &'static str) {
        let contains = |text: &[u8]| memchr::memmem::find(bytes, text).is_some();
        let (cause, reason) = match self.protocol {
            _ if is_garbled(bytes) => (
                "line_settings",
                "unreadable bytes with no framing: the baud rate, data bits or parity probably differ from the instrument's",
            ),
            Protocol::Astm if contains(b"MSH|") => {
                ("wrong_protocol", "this looks like HL7, but the link is set to ASTM")
            }
            Protocol::Hl7 if contains(b"MSH|") => {
                ("no_framing", "HL7 text with no MLLP framing (0B before it, 1C 0D after)")
            }
            Protocol::Hl7 if bytes[0] == 0x05 || contains(b"1H|") => {
                ("wrong_protocol", "this looks like ASTM, but the link is set to HL7")
            }
            Protocol::Hl7 if bytes.starts_with(&[0x0b, 0x1c]) => ("not_hl7", "empty frames"),
            _ if is_frame_tail(self.protocol, bytes) => {
                return (
                    EventCode::LINK_NOISE_SKIPPED,
                    "frame_tail",
                    "the end of a frame whose start was not seen",
                );
            }
            _ => ("no_framing", "bytes outside any frame"),
        };
        (EventCode::INSTRUMENT_MESSAGE_INVALID, cause, reason)
    }
}

/// Whether bytes look like the result of a wrong baud rate.
pub(crate) fn is_garbled(bytes: &[u8]) -> bool {
    str::from_utf8(bytes).is_err()
        && bytes.iter().filter(|byte| !byte.is_ascii()).count() * 4 > bytes.len()
}

/// Bytes with no meaning that senders put between frames.
fn is_filler(protocol: Protocol, byte: u8) -> bool {
    matches!(byte, 0 | b'\r' | b'\n' | b' ')
        || protocol == Protocol::Hl7 && matches!(byte, 0x02 | 0x03)
}

/// Whether the bytes look like the end of a frame. This happens when a link opens in
/// mid-transmission.
fn is_frame_tail(protocol: Protocol, bytes: &[u8]) -> bool {
    match (protocol, bytes.trim_ascii_end()) {
        (Protocol::Raw, _) => false,
        (Protocol::Hl7, tail) => tail.ends_with(&[0x1c]),
        (Protocol::Astm, [.., 0x03 | 0x17, _, _]) => true,
        (Protocol::Astm, tail) => tail.len() <= 2 && tail.iter().all(u8::is_ascii_hexdigit),
    }
}
