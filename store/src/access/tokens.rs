//! Bearer tokens. Only their hashes are stored. Each token has 256 random bits, so a fast hash is
//! safe.

use jiff::Timestamp;
use labtap_common::files::random_secret;
use labtap_protocols::audit::{Draft, EventCode, Hash};

use super::check_name;
use crate::database::time::{now, timestamp};
use crate::database::{Row, Sql, params};
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;
use crate::handle::rights::Rights;

const SELECT: &str = "SELECT number, name, rights, created, revoked, hash FROM tokens";

/// What the store knows of a token.
#[derive(Clone, Debug)]
pub struct Token {
    pub id: i64,
    /// The token's owner. An agent's streams belong to this name, whichever of its tokens wrote
    /// them.
    pub name: String,
    pub rights: Rights,
    pub created: Timestamp,
    pub revoked: Option<Timestamp>,
    pub(crate) hash: Hash,
}

impl Token {
    pub(crate) fn active(sql: &mut dyn Sql) -> Result<Vec<Self>, Error> {
        sql.all(&format!("{SELECT} WHERE revoked IS NULL"), &[], Self::read)
    }

    /// The token with this secret, even if it is revoked.
    pub(crate) fn find(sql: &mut dyn Sql, secret: &str) -> Result<Option<Self>, Error> {
        sql.one(
            &format!("{SELECT} WHERE hash = ?1"),
            params![&Hash::of(secret.as_bytes())],
            Self::read,
        )
    }

    fn read(row: Row<'_>) -> Result<Self, Error> {
        Ok(Self {
            id: row.integer(0)?,
            name: row.text(1)?.into(),
            rights: row.parsed(2)?,
            created: timestamp(row.integer(3)?),
            revoked: row.integer(4).ok().map(timestamp),
            hash: row.hash(5)?,
        })
    }
}

impl Store {
    /// Returns the token's secret. It is not stored, so it cannot be shown again.
    pub fn create_token(&self, actor: &Actor, name: &str, rights: Rights) -> Result<String, Error> {
        self.write_audited(|sql| self.issue_token(sql, actor, name, rights))
    }

    pub fn tokens(&self) -> Result<Vec<Token>, Error> {
        self.database.read(|sql| sql.all(&format!("{SELECT} ORDER BY number"), &[], Token::read))
    }

    /// Revokes each active token for which `chosen` is true, and returns how many there were.
    pub fn revoke_tokens(
        &self,
        actor: &Actor,
        chosen: impl Fn(&Token) -> bool,
    ) -> Result<usize, Error> {
        self.write_audited(|sql| {
            let mut tokens = Token::active(sql)?;
            tokens.retain(chosen);
            tokens
                .iter()
                .try_for_each(|token| self.revoke_token(sql, actor, token))
                .map(|()| tokens.len())
        })
    }

    pub(crate) fn issue_token(
        &self,
        sql: &mut dyn Sql,
        actor: &Actor,
        name: &str,
        rights: Rights,
    ) -> Result<String, Error> {
        check_name(name)?;
        let secret = format!("labtap_{}", random_secret().map_err(Error::random)?);
        let id = sql.next_number("tokens")?;
        let insert = "INSERT INTO tokens VALUES (?1, ?2, ?3, ?4, ?5, NULL)";
        sql.execute(
            insert,
            params![id, &Hash::of(secret.as_bytes()), name, &rights.to_string(), now()],
        )?;
        self.own_stream
            .record(sql, actor, ("token", name), event(EventCode::TOKEN_ISSUED, id, rights))
            .map(|()| secret)
    }

    pub(crate) fn revoke_token(
        &self,
        sql: &mut dyn Sql,
        actor: &Actor,
        token: &Token,
    ) -> Result<(), Error> {
        sql.execute("UPDATE tokens SET revoked = ?2 WHERE number = ?1", params![token.id, now()])?;
        self.own_stream.record(
            sql,
            actor,
            ("token", &token.name),
            event(EventCode::TOKEN_REVOKED, token.id, token.rights),
        )
    }
}

fn event(code: EventCode, id: i64, rights: Rights) -> Draft {
    let draft = Draft::new(code).with("auth_flow", "token").with("token_type", "bearer");
    draft.with("token_id", id).with("target_role", rights.to_string())
}
