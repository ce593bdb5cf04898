//! Signing in and out.

use argon2::{Argon2, PasswordHash, PasswordVerifier};
use labtap_common::files::random_secret;
use labtap_protocols::audit::{Draft, EventCode, Hash};
use uuid::Uuid;

use super::accounts::hash_password;
use super::{Account, AccountState};
use crate::database::params;
use crate::database::time::now;
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;

const MINUTE: i64 = 60_000;
const MAX_FAILURES: i64 = 5;
const LOCK_OUT: i64 = 15 * MINUTE;
const MAX_IDLE: i64 = 30 * MINUTE;
const MAX_AGE: i64 = 12 * 60 * MINUTE;

impl Store {
    /// Opens a session, and returns its secret and its user.
    pub(crate) fn sign_in(
        &self,
        anonymous: &Actor,
        name: &str,
        password: &str,
    ) -> Result<Option<(String, Actor)>, Error> {
        let Some(account) = self.check_password(anonymous, name, password)? else {
            return Ok(None);
        };
        let secret = random_secret().map_err(Error::random)?;
        let id = Uuid::now_v7().to_string();
        let actor = Actor {
            name: Some(name.into()),
            rights: Some(account.rights),
            session_id: Some(id.clone()),
            ..anonymous.clone()
        };
        self.write_audited(|sql| {
            sql.execute("DELETE FROM sessions WHERE used < ?1", params![now() - MAX_IDLE])?;
            sql.execute(
                "INSERT INTO sessions VALUES (?1, ?2, ?3, ?4, ?4)",
                params![&Hash::of(secret.as_bytes()), &id, name, now()],
            )?;
            self.own_stream.record(
                sql,
                &actor,
                ("user", name),
                event(EventCode::AUTH_LOGIN_SUCCESS),
            )
        })?;
        Ok(Some((secret, actor)))
    }

    pub(crate) fn sign_out(&self, actor: &Actor) -> Result<(), Error> {
        self.write_audited(|sql| {
            sql.execute("DELETE FROM sessions WHERE id = ?1", params![actor.session_id.as_ref()])?;
            self.own_stream.record(
                sql,
                actor,
                ("user", actor.name()),
                event(EventCode::AUTH_LOGOUT_SUCCESS),
            )
        })
    }

    /// The user of the session with this secret, with their current rights.
    pub(crate) fn find_session(
        &self,
        anonymous: &Actor,
        secret: &str,
    ) -> Result<Option<Actor>, Error> {
        let hash = Hash::of(secret.as_bytes());
        let now = now();
        let select = "SELECT a.name, a.rights, s.id, s.used FROM sessions s JOIN accounts a ON a.name = s.name
            WHERE s.hash = ?1 AND s.used > ?2 AND s.started > ?3 AND a.password IS NOT NULL";
        let found = self.database.read(|sql| {
            sql.one(select, params![&hash, now - MAX_IDLE, now - MAX_AGE], |row| {
                let [name, session_id] = [row.text(0)?, row.text(2)?].map(|text| Some(text.into()));
                Ok((
                    Actor { name, rights: Some(row.parsed(1)?), session_id, ..anonymous.clone() },
                    row.integer(3)?,
                ))
            })
        })?;
        if found.as_ref().is_some_and(|(_, used)| *used < now - MINUTE) {
            self.database.write(|sql| {
                sql.execute("UPDATE sessions SET used = ?2 WHERE hash = ?1", params![&hash, now])
            })?;
        }
        Ok(found.map(|(actor, _)| actor))
    }

    /// Returns the account if the password is right. A wrong password counts toward a lock-out. The
    /// caller is not told why a check failed.
    pub(crate) fn check_password(
        &self,
        caller: &Actor,
        name: &str,
        password: &str,
    ) -> Result<Option<Account>, Error> {
        let Some(before) = self
            .database
            .read(|sql| Account::find(sql, name))?
            .filter(|known| known.state() == AccountState::Active)
        else {
            // Hash anyway, so that this takes as long as a real check. An unknown name is not
            // recorded, because it may be a password typed in the wrong field.
            hash_password("a password that no one has")?;
            let known = self.database.read(|sql| Account::find(sql, name))?;
            let (name, cause) = known
                .as_ref()
                .map_or(("UNKNOWN", "unknown user"), |known| (name, known.state().as_str()));
            let actor = Actor { name: Some(name.into()), ..caller.clone() };
            return self
                .record_refusal(&actor, EventCode::AUTH_LOGIN_FAILED, "password", cause)
                .map(|()| None);
        };
        let hash = before.password.as_deref().and_then(|hash| PasswordHash::new(hash).ok());
        let is_right = hash.is_some_and(|hash| {
            Argon2::default().verify_password(password.as_bytes(), &hash).is_ok()
        });
        let actor = Actor { name: Some(name.into()), ..caller.clone() };
        self.write_audited(|sql| {
            // Other attempts may have locked the account while this password was being checked.
            let account = Account::find(sql, name)?.filter(|now| {
                now.state() == AccountState::Active && now.password == before.password
            });
            let failures =
                account.as_ref().map(|account| if is_right { 0 } else { account.failures + 1 });
            if let Some(failures) = failures {
                let (failures, until) =
                    if failures < MAX_FAILURES { (failures, 0) } else { (0, now() + LOCK_OUT) };
                sql.execute(
                    "UPDATE accounts SET failures = ?2, locked_until = ?3 WHERE name = ?1",
                    params![name, failures, until],
                )?;
            }
            if failures == Some(0) {
                return Ok(account);
            }
            let cause = if account.is_some() { "wrong password" } else { "locked" };
            let failed = event(EventCode::AUTH_LOGIN_FAILED)
                .with("failure_reason", cause)
                .with("failed_attempts", failures);
            self.own_stream.record(sql, &actor, ("user", name), failed)?;
            if failures >= Some(MAX_FAILURES) {
                let locked =
                    event(EventCode::AUTH_LOCKOUT_TRIGGERED).with("minutes", LOCK_OUT / MINUTE);
                self.own_stream.record(sql, &actor, ("user", name), locked)?;
            }
            Ok(None)
        })
    }
}

fn event(code: EventCode) -> Draft {
    Draft::new(code).with("auth_flow", "password")
}
