//! Instruments that speak neither HL7 nor ASTM: balances, osmometers, printouts and vendor formats.

mod conversation;
mod describe;
mod receiver;
mod sender;
mod splitter;

use std::time::Duration;

pub(crate) use conversation::Conversation;
pub use describe::describe;
pub use receiver::Receiver;
pub use sender::Sender;

/// How a raw instrument's messages are found and read.
#[derive(Clone, Debug, Default)]
pub struct Format {
    pub framing: Framing,
    /// Sent after each message in `answer` mode. In a relay or tap, it is what accepts one.
    pub reply: Option<Vec<u8>>,
    pub patterns: Patterns,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Framing {
    /// A message ends after this much silence.
    Idle(Duration),
    /// A message is a line.
    Lines,
    /// A message runs from `start`, which may be empty, to `end`. `trailer` more bytes, such as a
    /// checksum, belong to the framing.
    Marks { start: Vec<u8>, end: Vec<u8>, trailer: usize },
}

impl Default for Framing {
    fn default() -> Self {
        Self::Idle(Duration::from_secs(1))
    }
}

/// Each is tried on every line, and picks out its first group, or with no group its whole match.
#[derive(Clone, Debug, Default)]
pub struct Patterns {
    pub sample_id: Option<Pattern>,
    pub operator: Option<Pattern>,
    /// A line that matches is an error. Only a first group, as its code, reaches the event.
    pub error: Option<Pattern>,
    pub patient_id: Option<Pattern>,
    pub patient_name: Option<Pattern>,
}

/// A regular expression from the configuration.
#[derive(Clone, Debug)]
pub struct Pattern(pub regex::Regex);

impl Pattern {
    /// The first group of its first match, or with no group the whole match.
    pub(crate) fn pick<'a>(&self, text: &'a str) -> Option<&'a str> {
        let found = self.0.captures(text)?;
        Some(found.get(usize::from(found.len() > 1))?.as_str().trim())
            .filter(|text| !text.is_empty())
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

impl std::str::FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let cause = |error: regex::Error| {
            error.to_string().lines().last().unwrap_or_default().replace("error: ", "")
        };
        regex::Regex::new(text)
            .map(Self)
            .map_err(|error| format!("it is not a regular expression: {}", cause(error)))
    }
}
