//! Who may do what.

mod accounts;
pub(crate) mod authority;
pub(crate) mod enrolment;
mod sessions;
mod site_keys;
mod tokens;

pub use accounts::{Account, AccountState};
pub use tokens::Token;

use crate::error::Error;

fn check_name(name: &str) -> Result<(), Error> {
    let is_valid = (1..=64).contains(&name.chars().count())
        && name.trim() == name
        && !name.contains(char::is_control);
    match name {
        "SYSTEM" | "UNKNOWN" => {
            Err(Error::Invalid(format!("events use the name {name} for no one in particular")))
        }
        _ if is_valid => Ok(()),
        _ => Err(Error::Invalid(
            "a name is 1 to 64 printable characters, with no space at either end".into(),
        )),
    }
}
