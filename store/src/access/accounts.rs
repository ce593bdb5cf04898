//! Accounts for people, who sign in with a password.

use argon2::{Argon2, PasswordHasher};
use labtap_protocols::audit::{Change, Draft, EventCode};

use super::check_name;
use crate::database::time::now;
use crate::database::{Row, Sql, params};
use crate::error::{Error, RequestError};
use crate::handle::Store;
use crate::handle::actor::Actor;
use crate::handle::rights::{Rights, Role};

const SELECT: &str = "SELECT name, rights, password, failures, locked_until FROM accounts";

#[derive(Clone)]
pub struct Account {
    pub name: String,
    pub rights: Rights,
    pub(super) password: Option<String>,
    pub(super) failures: i64,
    locked_until: i64,
}

/// Whether an account can sign in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccountState {
    Active,
    /// For a time, after too many wrong passwords.
    Locked,
    Disabled,
}

impl AccountState {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Locked => "locked",
            Self::Disabled => "disabled",
        }
    }
}

impl Account {
    pub fn state(&self) -> AccountState {
        match self.password {
            None => AccountState::Disabled,
            Some(_) if self.locked_until > now() => AccountState::Locked,
            Some(_) => AccountState::Active,
        }
    }

    /// A password of 100 random bits, split into groups that are easy to read aloud.
    pub fn new_password() -> Result<String, Error> {
        const LETTERS: &[u8; 32] = b"abcdefghijkmnpqrstuvwxyz23456789";
        let letters = labtap_common::files::random::<20>().map_err(Error::random)?;
        let letters = letters.map(|byte| char::from(LETTERS[usize::from(byte % 32)]));
        Ok(letters.chunks(5).map(String::from_iter).collect::<Vec<_>>().join("-"))
    }

    pub(super) fn find(sql: &mut dyn Sql, name: &str) -> Result<Option<Self>, Error> {
        sql.one(&format!("{SELECT} WHERE name = ?1"), params![name], Self::read)
    }

    fn read(row: Row<'_>) -> Result<Self, Error> {
        Ok(Self {
            name: row.text(0)?.into(),
            rights: row.parsed(1)?,
            password: row.text(2).ok().map(Into::into),
            failures: row.integer(3)?,
            locked_until: row.integer(4)?,
        })
    }

    fn event(&self, code: EventCode) -> Draft {
        Draft::new(code)
            .with("target_user_id", &*self.name)
            .with("target_role", self.rights.to_string())
    }
}

impl Store {
    pub fn add_account(
        &self,
        actor: &Actor,
        name: &str,
        rights: Rights,
        password: &str,
    ) -> Result<(), Error> {
        check_name(name)?;
        check_role(rights)?;
        let account = Account {
            name: name.into(),
            rights,
            password: Some(hash_password(password)?),
            failures: 0,
            locked_until: 0,
        };
        self.write_audited(|sql| {
            let insert = "INSERT INTO accounts VALUES (?1, ?2, ?3, 0, 0) ON CONFLICT DO NOTHING";
            if sql.execute(insert, params![name, &rights.to_string(), account.password.as_ref()])?
                == 0
            {
                return Err(RequestError::UserExists(name.into()).into());
            }
            self.own_stream.record(
                sql,
                actor,
                ("user", name),
                account.event(EventCode::USER_CREATED),
            )
        })
    }

    pub fn accounts(&self) -> Result<Vec<Account>, Error> {
        self.database.read(|sql| sql.all(&format!("{SELECT} ORDER BY name"), &[], Account::read))
    }

    /// Sets a new password and ends any lock-out. With `None`, disables the account. Either way,
    /// all the account's sessions end except the actor's own.
    pub fn set_password(
        &self,
        actor: &Actor,
        name: &str,
        password: Option<&str>,
    ) -> Result<(), Error> {
        let hash = password.map(hash_password).transpose()?;
        self.write_audited(|sql| {
            let account = Account::find(sql, name)?.ok_or(Error::NotFound("user"))?;
            let update =
                "UPDATE accounts SET password = ?2, failures = 0, locked_until = 0 WHERE name = ?1";
            sql.execute(update, params![name, hash.as_ref()])?;
            let own = actor.session_id.as_deref().unwrap_or_default();
            sql.execute("DELETE FROM sessions WHERE name = ?1 AND id <> ?2", params![name, own])?;
            let code = if hash.is_some() {
                EventCode::USER_PASSWORD_RESET
            } else {
                EventCode::USER_DISABLED
            };
            self.own_stream.record(sql, actor, ("user", name), account.event(code))
        })
    }

    pub fn set_rights(&self, actor: &Actor, name: &str, rights: Rights) -> Result<(), Error> {
        check_role(rights)?;
        self.write_audited(|sql| {
            let before = Account::find(sql, name)?.ok_or(Error::NotFound("user"))?;
            sql.execute(
                "UPDATE accounts SET rights = ?2 WHERE name = ?1",
                params![name, &rights.to_string()],
            )?;
            let [previous, new] = [before.rights, rights].map(|rights| rights.to_string().into());
            let code = match before.rights.role == rights.role {
                true => EventCode::USER_PERMISSION_CHANGED,
                false => EventCode::USER_ROLE_CHANGED,
            };
            let change = Some(Change { field: "rights".into(), previous, new });
            self.own_stream.record(
                sql,
                actor,
                ("user", name),
                Draft { change, ..Account { rights, ..before }.event(code) },
            )
        })
    }
}

fn check_role(rights: Rights) -> Result<(), Error> {
    match rights.role {
        Role::Agent => Err(RequestError::AgentAccount.into()),
        _ => Ok(()),
    }
}

pub(super) fn hash_password(password: &str) -> Result<String, Error> {
    if !(12..=256).contains(&password.chars().count()) {
        return Err(Error::parameter("password", "it must be 12 to 256 characters"));
    }
    let hash = Argon2::default().hash_password(password.as_bytes());
    hash.map(|hash| hash.to_string())
        .map_err(|error| Error::System("hash a password", std::io::Error::other(error.to_string())))
}
