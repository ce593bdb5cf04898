//! Bearer tokens. Only their hashes are stored; each has 256 random bits, so no slow hash is needed.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use labtap_protocols::audit::Hash;

use crate::database::{Row, params};
use crate::{Error, Store};

const SELECT: &str = "SELECT number, name, role, created, revoked FROM tokens";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Agent,
    Auditor,
    Admin,
}

impl Role {
    fn as_str(self) -> &'static str {
        match self {
            Self::Agent => "agent",
            Self::Auditor => "auditor",
            Self::Admin => "admin",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for Role {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let known = [Self::Agent, Self::Auditor, Self::Admin]
            .into_iter()
            .find(|role| role.as_str() == text);
        known.ok_or("the roles are agent, auditor and admin")
    }
}

/// What the store knows of a token.
#[derive(Clone, Debug)]
pub struct Token {
    pub id: i64,
    /// Whose it is. An agent's streams belong to this name, whichever of its tokens wrote them.
    pub name: String,
    pub role: Role,
    pub created: Timestamp,
    pub revoked: Option<Timestamp>,
}

impl Token {
    fn read(row: Row<'_>) -> Result<Self, Error> {
        let time = |column| {
            Ok::<_, Error>(Timestamp::from_millisecond(row.integer(column)?).unwrap_or_default())
        };
        let revoked = (!row.is_null(4)).then(|| time(4)).transpose()?;
        Ok(Self {
            id: row.integer(0)?,
            name: row.text(1)?.into(),
            role: row.parsed(2)?,
            created: time(3)?,
            revoked,
        })
    }
}

impl Store {
    /// Returns the secret, which cannot be had again.
    pub fn create_token(&self, name: &str, role: Role) -> Result<String, Error> {
        if name.is_empty()
            || name.trim() != name
            || name.chars().count() > 64
            || name.contains(char::is_control)
        {
            return Err(Error::Invalid(
                "a name is 1 to 64 printable characters, with no space at either end".into(),
            ));
        }
        let mut random = [0; 32];
        getrandom::fill(&mut random).map_err(Error::Random)?;
        let secret = format!("labtap_{}", hex::encode(random));
        let (hash, now) = (Hash::of(secret.as_bytes()), Timestamp::now().as_millisecond());
        let insert = "INSERT INTO tokens (hash, name, role, created) VALUES (?1, ?2, ?3, ?4)";
        self.database.write(|sql| sql.execute(insert, params![&hash, name, role.as_str(), now]))?;
        Ok(secret)
    }

    pub fn tokens(&self) -> Result<Vec<Token>, Error> {
        self.database.read(|sql| sql.all(&format!("{SELECT} ORDER BY number"), &[], Token::read))
    }

    /// Revokes the tokens in force that `chosen` picks, and returns how many there were.
    pub fn revoke_tokens(&self, chosen: impl Fn(&Token) -> bool) -> Result<usize, Error> {
        self.database.write(|sql| {
            let mut tokens =
                sql.all(&format!("{SELECT} WHERE revoked IS NULL"), &[], Token::read)?;
            tokens.retain(chosen);
            for token in &tokens {
                let now = Timestamp::now().as_millisecond();
                sql.execute(
                    "UPDATE tokens SET revoked = ?2 WHERE number = ?1",
                    params![token.id, now],
                )?;
            }
            Ok(tokens.len())
        })
    }

    pub(crate) fn authenticate(&self, secret: &str) -> Result<Option<Token>, Error> {
        let (select, hash) =
            (format!("{SELECT} WHERE hash = ?1 AND revoked IS NULL"), Hash::of(secret.as_bytes()));
        self.database.read(|sql| sql.one(&select, params![&hash], Token::read))
    }
}
