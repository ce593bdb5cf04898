//! What the messages of every protocol have in common.

mod dialect;
mod facts;
pub(super) mod noise;
pub mod record;

pub use dialect::{AckStyle, Dialect, MllpRelease, RawFraming, RawPatterns, RawSettings};
pub(crate) use facts::{MessageFacts, MessageKind, first_filled, is_code};
use serde::{Deserialize, Serialize};

use crate::audit::{Direction, Draft, EventCode, Payload};

pub const MAX_MESSAGE_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Hl7,
    Astm,
    Raw,
}

impl Protocol {
    /// The protocol that some traffic, or a file of it, starts in.
    pub fn detect(bytes: &[u8]) -> Option<Self> {
        match crate::text::charset::without_bom(bytes).trim_ascii_start() {
            [0x0b, ..] | [b'M', b'S', b'H', ..] | [b'F' | b'B', b'H', b'S', ..] => Some(Self::Hl7),
            [0x05, ..] | [0x02, b'0'..=b'7', ..] => Some(Self::Astm),
            [b'H', field, repeat, ..]
                if field.is_ascii_punctuation() && repeat.is_ascii_punctuation() =>
            {
                Some(Self::Astm)
            }
            _ => None,
        }
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Hl7 => "HL7",
            Self::Astm => "ASTM",
            Self::Raw => "RAW",
        }
    }
}

/// Why a message did not reach its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CutReason {
    Closed,
    Silence,
    Restarted,
    Ended,
    TooLarge,
    NoHeader,
    AgentStopped,
}

impl CutReason {
    fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Closed => ("closed", "the link closed before the message ended"),
            Self::Silence => ("silence", "the sender went silent before the message ended"),
            Self::Restarted => ("restarted", "the sender started again before the message ended"),
            Self::Ended => {
                ("ended", "the sender ended its transmission before the message's last record")
            }
            Self::TooLarge => {
                ("too_large", "the message is over the size limit; only its start is kept")
            }
            Self::NoHeader => ("no_header", "the start of the message was not seen"),
            Self::AgentStopped => {
                ("agent_stopped", "the agent stopped, or could not write, before the message ended")
            }
        }
    }

    /// Turns a message's event into that of an incomplete one.
    pub fn apply(self, mut draft: Draft) -> Draft {
        let (cause, reason) = self.describe();
        draft.code = EventCode::INSTRUMENT_MESSAGE_INCOMPLETE;
        draft.fingerprint = None;
        draft.with("cause", cause).because(reason)
    }
}

/// The event for bytes that were not parsed. It gives only the protocol and the direction.
pub fn unparsed_event(
    code: EventCode,
    protocol: Protocol,
    direction: Direction,
    payload: Payload,
) -> Draft {
    Draft::new(code)
        .with("protocol", protocol.as_str())
        .with_direction(direction)
        .with_payload(payload)
}
