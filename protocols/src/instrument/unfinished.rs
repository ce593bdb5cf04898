//! Makes an event of stored text whose message never ended.

use super::message::{CutReason, Dialect, Protocol, unparsed_event};
use super::session::{TextForm, UnfinishedId};
use super::{astm, hl7, raw};
use crate::audit::{Draft, EventCode, Payload};

/// The event's payload is the text as it was stored. `protocol` is `None` if the instrument is no
/// longer configured. The text is empty if payloads are not kept.
pub fn describe(
    protocol: Option<Protocol>,
    message: UnfinishedId,
    text: Vec<u8>,
    dialect: &Dialect,
) -> Draft {
    let UnfinishedId { direction, form, .. } = message;
    let cut = CutReason::AgentStopped;
    let code = EventCode::INSTRUMENT_MESSAGE_INCOMPLETE;
    if text.is_empty() {
        return cut.apply(Draft::new(code).with_direction(direction));
    }
    let text = Payload::new(text);
    match (protocol, form) {
        (Some(Protocol::Raw), _) => raw::describe(&text, Some(cut), direction, dialect),
        (_, TextForm::Message) => astm::describe(&text, Some(cut), direction, dialect),
        (Some(Protocol::Hl7), TextForm::Raw) => hl7::describe_cut(&text, cut, direction, dialect),
        // Only records with no frames can be read for facts. In a frame, they may be damaged.
        (Some(Protocol::Astm), TextForm::Raw) if text.bytes().starts_with(b"H|") => {
            astm::describe(&text, Some(cut), direction, dialect)
        }
        (protocol, TextForm::Raw) => {
            cut.apply(unparsed_event(code, protocol.unwrap_or(Protocol::Raw), direction, text))
        }
    }
}
