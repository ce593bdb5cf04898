//! Instruments that speak neither HL7 nor ASTM: balances, osmometers, printouts and vendor formats.

mod conversation;
mod describe;
mod receiver;
mod sender;
mod splitter;

pub(crate) use conversation::Conversation;
pub use describe::describe;
pub use receiver::Receiver;
pub use sender::Sender;
