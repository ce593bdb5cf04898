//! Who may do what.

mod accounts;
pub(crate) mod authority;
pub(crate) mod enrolment;
mod sessions;
mod site_keys;
mod tokens;

use std::fmt;
use std::str::FromStr;

pub use accounts::Account;
use labtap_protocols::audit::{Draft, shorten};
pub use tokens::Token;

use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Delivers events.
    Agent,
    /// Reads events, and signs off anomalies.
    Auditor,
    /// The same, and exports, and places holds.
    Admin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    Export,
    Payloads,
}

/// A role, and what is allowed beyond it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rights {
    pub role: Role,
    export: bool,
    payloads: bool,
}

/// Whoever does something, as its event will name them.
#[derive(Clone, Debug)]
pub struct Actor {
    pub(crate) name: Option<String>,
    pub(crate) rights: Option<Rights>,
    pub(crate) session_id: Option<String>,
    pub(crate) address: Option<String>,
    pub(crate) user_agent: Option<String>,
    /// The route as its pattern, since the path itself may hold a patient's id.
    pub(crate) route: Option<String>,
}

const ROLES: [(Role, &str); 3] =
    [(Role::Agent, "agent"), (Role::Auditor, "auditor"), (Role::Admin, "admin")];

impl Rights {
    pub fn new(role: Role, allowed: &[Permission]) -> Result<Self, Error> {
        if role == Role::Agent && !allowed.is_empty() {
            return Err(Error::Invalid(
                "an agent delivers events, and can be allowed nothing more".into(),
            ));
        }
        let export = role == Role::Admin || allowed.contains(&Permission::Export);
        Ok(Self { role, export, payloads: allowed.contains(&Permission::Payloads) })
    }

    pub(crate) fn allow(self, permission: Permission) -> bool {
        if permission == Permission::Export { self.export } else { self.payloads }
    }
}

impl Actor {
    /// The store itself.
    pub(crate) const SYSTEM: Self = Self {
        name: None,
        rights: None,
        session_id: None,
        address: None,
        user_agent: None,
        route: None,
    };

    /// A person at the command line, whom the files' and the database's own rights admit.
    pub fn local(name: String) -> Self {
        Self { name: Some(name), ..Self::SYSTEM }
    }

    pub(crate) fn name(&self) -> &str {
        self.name.as_deref().unwrap_or("SYSTEM")
    }

    /// Adds who and how.
    pub(crate) fn sign(&self, mut draft: Draft) -> Draft {
        draft.user = self.name.clone();
        if self.route.is_none() && draft.context.get("job_name").is_none() {
            draft =
                draft.with("job_name", if self.name.is_some() { "command line" } else { "store" });
        }
        draft
            .with("route", self.route.clone())
            .with("role", self.rights.map(|rights| rights.role.to_string()))
            .with(
                "user_agent",
                self.user_agent.as_deref().map(|text| shorten(text, 200).into_owned()),
            )
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(ROLES[*self as usize].1)
    }
}

impl FromStr for Role {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let known = ROLES.into_iter().find(|(_, name)| *name == text);
        known.map(|(role, _)| role).ok_or("the roles are agent, auditor and admin")
    }
}

impl FromStr for Permission {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "export" => Ok(Self::Export),
            "payloads" => Ok(Self::Payloads),
            _ => Err("the permissions are export and payloads"),
        }
    }
}

/// As the database holds it, such as `auditor+export`.
impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let added = |is_allowed, text| if is_allowed { text } else { "" };
        write!(
            f,
            "{}{}{}",
            self.role,
            added(self.export, "+export"),
            added(self.payloads, "+payloads")
        )
    }
}

impl FromStr for Rights {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut words = text.split('+');
        let role = words.next().unwrap_or_default().parse()?;
        Self::new(role, &words.map(str::parse).collect::<Result<Vec<_>, _>>()?)
            .map_err(|_| "an agent has no permissions")
    }
}

fn check_name(name: &str) -> Result<(), Error> {
    let is_sound = (1..=64).contains(&name.chars().count())
        && name.trim() == name
        && !name.contains(char::is_control);
    match name {
        "SYSTEM" | "UNKNOWN" => {
            Err(Error::Invalid(format!("events use the name {name} for no one in particular")))
        }
        _ if is_sound => Ok(()),
        _ => Err(Error::Invalid(
            "a name is 1 to 64 printable characters, with no space at either end".into(),
        )),
    }
}
