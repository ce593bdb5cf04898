//! ASTM E1381 (the link) and E1394 (the records), also known as CLSI LIS01 and LIS02.

mod assembler;
mod conversation;
mod describe;
pub mod frame;
mod frame_receiver;
mod lexer;
mod message;
mod station;
mod transmitter;

pub(crate) use conversation::Conversation;
pub use describe::describe;
pub use station::Station;
