//! HL7 version 2 over MLLP.

mod conversation;
mod describe;
mod message;
pub mod mllp;
mod receiver;
mod reply;
mod sender;

pub(crate) use conversation::Conversation;
pub use describe::describe;
pub(super) use describe::describe_cut;
pub use receiver::Receiver;
pub use sender::Sender;
