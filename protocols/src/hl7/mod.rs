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
pub use receiver::Receiver;
pub use sender::Sender;
use serde::Deserialize;

/// Which acknowledgements an instrument gets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum AckStyle {
    /// Those that MSH-15 and MSH-16 ask for.
    #[default]
    AsDeclared,
    /// One AA, for senders that declare one thing and expect another.
    SingleAa,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "u8")]
pub enum MllpRelease {
    #[default]
    One,
    /// Adds a commit acknowledgement for each frame.
    Two,
}

impl TryFrom<u8> for MllpRelease {
    type Error = &'static str;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        match number {
            1 => Ok(Self::One),
            2 => Ok(Self::Two),
            _ => Err("the MLLP release is 1 or 2"),
        }
    }
}
