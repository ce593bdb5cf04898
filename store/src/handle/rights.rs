//! Roles and permissions.

use std::fmt;
use std::str::FromStr;

use crate::error::{Error, RequestError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Delivers events.
    Agent,
    /// Reads events, and signs off anomalies.
    Auditor,
    /// Does what an auditor does, and also exports and places legal holds.
    Admin,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    Export,
    Payloads,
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

/// A role, and any extra permissions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rights {
    pub role: Role,
    export: bool,
    payloads: bool,
}

impl Rights {
    pub fn new(role: Role, allowed: &[Permission]) -> Result<Self, Error> {
        if role == Role::Agent && !allowed.is_empty() {
            return Err(RequestError::AgentPermission.into());
        }
        let export = role == Role::Admin || allowed.contains(&Permission::Export);
        Ok(Self { role, export, payloads: allowed.contains(&Permission::Payloads) })
    }

    pub(crate) fn allows(self, permission: Permission) -> bool {
        if permission == Permission::Export { self.export } else { self.payloads }
    }
}

/// The form that the database stores, such as `auditor+export`.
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

const ROLES: [(Role, &str); 3] =
    [(Role::Agent, "agent"), (Role::Auditor, "auditor"), (Role::Admin, "admin")];
