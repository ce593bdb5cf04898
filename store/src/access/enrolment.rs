//! Invitations, and the enrolment of agents that present one.

use std::path::Path;
use std::time::Duration;

use labtap_common::files;
use labtap_common::net::certificates;
use labtap_common::settings::WebAddress;
use labtap_protocols::audit::{Draft, EventCode, Hash, shorten};
use labtap_protocols::delivery::enrolment::{EnrolmentCode, EnrolmentRequest, EnrolmentResponse};

use super::{Token, authority};
use crate::database::time::{millis, now, time_text};
use crate::database::{Sql, params};
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;
use crate::handle::rights::{Rights, Role};

/// The note that is true if the store last ran with a certificate from another authority than its
/// own.
pub(crate) const OTHER_AUTHORITY_NOTE: &str = "tls.other_authority";

/// Prefix of the notes that hold authorities' certificates. The fingerprint follows it.
const AUTHORITY_NOTE: &str = "authority.";

pub struct Invitation<'a> {
    /// Where agents reach the store.
    pub url: &'a str,
    pub lifetime: Duration,
    pub uses: u32,
    /// The authority that signed the store's certificate. Needed only if it is neither the store's
    /// own authority nor a public one.
    pub ca_file: Option<&'a Path>,
}

impl Store {
    pub fn invite(
        &self,
        actor: &Actor,
        invitation: &Invitation<'_>,
    ) -> Result<EnrolmentCode, Error> {
        let url: WebAddress =
            invitation.url.parse().map_err(|problem| Error::parameter("url", problem))?;
        if !url.is_encrypted() && !url.is_loopback()
            || !url.0.username().is_empty()
            || url.0.query().is_some()
        {
            return Err(Error::parameter(
                "url",
                "it must start with https://, and must not contain a user name or a query",
            ));
        }
        let has_other = self.database.read(|sql| sql.note(OTHER_AUTHORITY_NOTE))?.unwrap_or(false);
        let certificate = match invitation.ca_file {
            Some(path) => certificates::read(path)
                .map_err(authority::tls_error(path))?
                .pop()
                .map(|der| der.to_vec()),
            None if has_other || !url.is_encrypted() => None,
            None => {
                let authority = self.authority()?;
                authority.add_name(url.host())?;
                Some(authority.certificate()?)
            }
        };
        let secret = files::random().map_err(Error::random)?;
        let fingerprint = certificate.as_deref().map(Hash::of);
        let expires = now().saturating_add(millis(invitation.lifetime));
        self.write_audited(|sql| {
            if let Some((fingerprint, der)) = fingerprint.zip(certificate) {
                sql.set_note(
                    &format!("{AUTHORITY_NOTE}{fingerprint}"),
                    &pem::encode(&pem::Pem::new("CERTIFICATE", der)),
                )?;
            }
            let hash = Hash::of(hex::encode(secret).as_bytes());
            sql.execute(
                "INSERT INTO invitations VALUES (?1, ?2, ?3)",
                params![&hash, expires, i64::from(invitation.uses)],
            )?;
            let issued = Draft::new(EventCode::TOKEN_ISSUED)
                .with("auth_flow", "enrolment")
                .with("token_type", "invitation");
            let issued = issued.with("uses", invitation.uses).with("expires", time_text(expires));
            self.own_stream.record(sql, actor, ("invitation", &invitation_name(hash)), issued)
        })?;
        Ok(EnrolmentCode { url: url.to_string(), fingerprint, secret })
    }

    /// Revokes every invitation that could still be used, and returns how many there were.
    pub fn revoke_invitations(&self, actor: &Actor) -> Result<usize, Error> {
        self.write_audited(|sql| {
            let count = sql.execute(
                "UPDATE invitations SET uses = 0 WHERE uses > 0 AND expires > ?1",
                params![now()],
            )?;
            let revoked = Draft::new(EventCode::TOKEN_REVOKED)
                .with("auth_flow", "enrolment")
                .with("token_type", "invitation");
            self.own_stream
                .record(sql, actor, ("invitation", "all"), revoked.with("record_count", count))
                .map(|()| count)
        })
    }

    pub(crate) fn authority_by_fingerprint(&self, fingerprint: Hash) -> Result<String, Error> {
        self.database
            .read(|sql| sql.note(&format!("{AUTHORITY_NOTE}{fingerprint}")))?
            .ok_or(Error::NotFound("authority"))
    }

    /// Gives an agent its name, token and site key. Returns `None` if the code is unknown, expired
    /// or used up.
    pub(crate) fn enrol(
        &self,
        anonymous: &Actor,
        enrolment: &EnrolmentRequest,
    ) -> Result<Option<EnrolmentResponse>, Error> {
        let hash = Hash::of(enrolment.secret.as_bytes());
        let actor = Actor {
            name: Some(format!("invitation {}", invitation_name(hash))),
            ..anonymous.clone()
        };
        let use_once =
            "UPDATE invitations SET uses = uses - 1 WHERE hash = ?1 AND uses > 0 AND expires > ?2";
        let response = self.write_audited(|sql| {
            if sql.execute(use_once, params![&hash, now()])? == 0 {
                return Ok(None);
            }
            let pseudonym_key = self.register_site(sql, &actor, &enrolment.site)?;
            // The previous token only shows which name, and so which streams, the agent had. It may
            // be revoked, because the invitation is what grants access.
            let previous = enrolment
                .previous_token
                .as_deref()
                .map(|secret| Token::find(sql, secret))
                .transpose()?;
            let name = match previous.flatten().filter(|token| token.rights.role == Role::Agent) {
                Some(token) if token.revoked.is_none() => {
                    self.revoke_token(sql, &actor, &token).map(|()| token.name)?
                }
                Some(token) => token.name,
                None => unused_name(sql, enrolment)?,
            };
            let token = self.issue_token(sql, &actor, &name, Rights::new(Role::Agent, &[])?)?;
            Ok(Some(EnrolmentResponse { name, token, pseudonym_key }))
        })?;
        if response.is_none() {
            self.record_refusal(
                anonymous,
                EventCode::AUTHORIZATION_FAILED,
                "enrolment",
                "the code is unknown, expired or used up",
            )?;
        }
        Ok(response)
    }
}

/// A name that no token has ever had. Streams belong to a name, so a reused name would give away
/// another agent's streams.
fn unused_name(sql: &mut dyn Sql, enrolment: &EnrolmentRequest) -> Result<String, Error> {
    let base =
        format!("{}/{}", enrolment.site, enrolment.workstation).replace(char::is_control, "?");
    let base = shorten(base.trim(), 56).into_owned();
    let taken = sql.all(
        "SELECT name FROM tokens WHERE name >= ?1 AND name < ?2",
        params![&base, &format!("{base}.")],
        |row| Ok(row.text(0)?.to_owned()),
    )?;
    let mut names =
        [base.clone()].into_iter().chain((2..).map(|number| format!("{base}-{number}")));
    Ok(names.find(|name| !taken.contains(name)).unwrap_or_default())
}

fn invitation_name(invitation: Hash) -> String {
    invitation.to_string()[..12].into()
}
