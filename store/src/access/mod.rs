//! Credentials: tokens, accounts, sessions, enrolment, the certificate authority and site keys.

mod accounts;
pub(crate) mod authority;
pub(crate) mod enrolment;
mod sessions;
mod site_keys;
mod tokens;

pub use accounts::{Account, AccountState};
pub use tokens::Token;

use crate::error::{Error, RequestError};

fn check_name(name: &str) -> Result<(), Error> {
    let is_valid = (1..=64).contains(&name.chars().count())
        && name.trim() == name
        && !name.contains(char::is_control);
    match name {
        "SYSTEM" | "UNKNOWN" => Err(RequestError::ReservedName(name.into()).into()),
        _ if is_valid => Ok(()),
        _ => Err(RequestError::InvalidName.into()),
    }
}
