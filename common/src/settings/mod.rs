//! Settings files: their kinds of value, and errors that name the line, the key and a remedy.

mod diagnose;
mod help;
mod values;

pub use diagnose::{ConfigError, SettingError, SettingsFile, each};
pub use help::suggest;
pub use values::{
    FilePath, Name, OneOrMore, Parsed, Period, Size, WebAddress, check_path, folder, parse_period,
};
