//! Programs' log files: their lines in any encoding, and the records among them that are errors.

mod lines;
mod rules;

pub use lines::{LogLine, TextFormat};
pub use rules::{LogMatcher, LogRules};
