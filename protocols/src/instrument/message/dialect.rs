//! One instrument's settings for reading and answering its traffic.

use std::time::Duration;

use serde::Deserialize;

use super::MAX_MESSAGE_BYTES;
use super::record::{FieldPath, Record};
use crate::audit::PseudonymKey;
use crate::text::charset::Charset;
use crate::text::pattern::Pattern;

/// How one instrument's traffic is read and answered.
#[derive(Clone, Debug)]
pub struct Dialect {
    pub key: PseudonymKey,
    pub charset: Option<Charset>,
    /// The fields that may have the sample id. The first that is not empty is used. With no fields
    /// here, the protocol's default applies.
    pub sample_id: Vec<FieldPath>,
    pub mask_sample_ids: bool,
    pub serial_number: Option<FieldPath>,
    pub software: Option<FieldPath>,
    pub raw: RawSettings,
    pub ack: AckStyle,
    pub mllp_release: MllpRelease,
    /// How long to wait for more of an unfinished message.
    pub receive_timeout: Duration,
    /// How long a relay or tap waits for a reply before it records a message as unanswered.
    pub reply_timeout: Duration,
    pub max_message_bytes: usize,
}

impl Dialect {
    pub fn new(key: PseudonymKey) -> Self {
        Self {
            key,
            charset: None,
            sample_id: Vec::new(),
            mask_sample_ids: false,
            serial_number: None,
            software: None,
            raw: Default::default(),
            ack: Default::default(),
            mllp_release: Default::default(),
            receive_timeout: Duration::from_secs(30),
            reply_timeout: Duration::from_secs(30),
            max_message_bytes: MAX_MESSAGE_BYTES,
        }
    }

    /// Whether the configuration says that this field has the sample id. It is then not read as a
    /// patient id.
    pub(crate) fn holds_sample_id(&self, record: &Record<'_>, field: usize) -> bool {
        self.sample_id.iter().any(|path| path.record == record.name && path.field == field)
    }
}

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

/// How a raw instrument's messages are found and read.
#[derive(Clone, Debug, Default)]
pub struct RawSettings {
    pub framing: RawFraming,
    /// Sent after each message in `answer` mode. In a relay or tap, these bytes from the LIS mean
    /// that it accepted the message.
    pub reply: Option<Vec<u8>>,
    pub patterns: RawPatterns,
}

/// Where a raw message ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RawFraming {
    /// A message ends after this much silence.
    Idle(Duration),
    /// A message is a line.
    Lines,
    /// A message runs from `start`, which may be empty, to `end`. `trailer` more bytes, such as a
    /// checksum, belong to the framing.
    Delimited { start: Vec<u8>, end: Vec<u8>, trailer: usize },
}

impl Default for RawFraming {
    fn default() -> Self {
        Self::Idle(Duration::from_secs(1))
    }
}

/// Each pattern is tried on every line. The value is its first group, or the whole match if it has
/// no group.
#[derive(Clone, Debug, Default)]
pub struct RawPatterns {
    pub sample_id: Option<Pattern>,
    pub operator: Option<Pattern>,
    /// A line that matches is an error. Only the first group goes into the event, as the error
    /// code.
    pub error: Option<Pattern>,
    pub patient_id: Option<Pattern>,
    pub patient_name: Option<Pattern>,
}
