//! The instrument messages in an exported file.

use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::machines;
use super::message::{Dialect, Protocol};
use super::session::Entry;
use crate::audit::{Direction, Draft, Payload};

/// Reading a file stops once it has given this many events.
pub const MAX_MESSAGES: usize = 10_000;

/// An event for each message, if the file is HL7 or ASTM, as text or with its framing.
pub fn messages(file: &Payload, dialect: &Arc<Dialect>) -> Vec<Draft> {
    let bytes = crate::text::charset::without_bom(file.bytes());
    let protocol = match Protocol::detect(bytes) {
        Some(Protocol::Hl7) if !bytes.contains(&0x0b) => {
            return crate::instrument::hl7::describe(file, Direction::Inbound, dialect);
        }
        Some(protocol) => protocol,
        None => return Vec::new(),
    };
    let mut observer = machines::observer(protocol, dialect.clone(), Uuid::nil());
    let mut events = Vec::new();
    observer.set_two_sided(false);
    for chunk in bytes.chunks(8 << 10).map(Some).chain([None]) {
        match chunk {
            Some(chunk) if events.len() < MAX_MESSAGES => {
                observer.handle_input(Direction::Inbound, chunk, Duration::ZERO)
            }
            Some(_) => break,
            None => observer.handle_close(Direction::Inbound, Duration::ZERO),
        }
        events.extend(observer.take().entries.into_iter().filter_map(|entry| match entry {
            Entry::Event(draft) => Some(Draft { tx_id: None, ..*draft }),
            _ => None,
        }));
    }
    events
}
