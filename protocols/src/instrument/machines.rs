//! Chooses the state machine for a protocol.

use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::message::{Dialect, Protocol};
use super::observer::{Observer, ProtocolDecoder};
use super::session::Session;
use super::{astm, hl7, raw};

/// The LIS's end of a connection, for `answer` mode. The control ids of its HL7 replies count up
/// from `first_id`.
pub fn receiver(protocol: Protocol, dialect: Arc<Dialect>, first_id: u64) -> Box<dyn Session> {
    match protocol {
        Protocol::Hl7 => Box::new(hl7::Receiver::new(dialect, first_id)),
        Protocol::Astm => Box::new(astm::Station::host(dialect)),
        Protocol::Raw => Box::new(raw::Receiver::new(dialect)),
    }
}

/// The instrument's end of a connection. It sends the messages in `file`.
pub fn sender(
    protocol: Protocol,
    file: &[u8],
    dialect: Arc<Dialect>,
    reply_timeout: Duration,
) -> Box<dyn Session> {
    match protocol {
        Protocol::Hl7 => Box::new(hl7::Sender::from_file(file, &dialect, reply_timeout)),
        Protocol::Astm => Box::new(astm::Station::instrument(file, dialect, reply_timeout)),
        Protocol::Raw => Box::new(raw::Sender::new(file)),
    }
}

/// Reads both directions of a relay or tap. The ids of its exchanges count up from `first_id`.
pub fn observer(protocol: Protocol, dialect: Arc<Dialect>, first_id: Uuid) -> Observer {
    let reply_timeout = dialect.reply_timeout;
    let decoder: Box<dyn ProtocolDecoder> = match protocol {
        Protocol::Hl7 => Box::new(hl7::Conversation::new(dialect)),
        Protocol::Astm => Box::new(astm::Conversation::new(dialect)),
        Protocol::Raw => Box::new(raw::Conversation::new(dialect)),
    };
    Observer::new(decoder, first_id, reply_timeout)
}
