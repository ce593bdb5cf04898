//! Finds out who is calling, and whether they may use the route.

use axum::http::HeaderMap;
use labtap_protocols::audit::EventCode;

use super::api_error::ApiError;
use crate::access::Token;
use crate::handle::Store;
use crate::handle::actor::Actor;
use crate::handle::rights::Role;
use crate::http::dispatch::header_text;
use crate::http::routes::{RequiredAccess, Route};
use crate::http::sessions;

/// Returns the caller if they may use the route. Otherwise records the refusal.
pub(super) fn authorize(
    store: &Store,
    route: &Route,
    headers: &HeaderMap,
    anonymous: &Actor,
) -> Result<Actor, ApiError> {
    let bearer = header_text(headers, "authorization")
        .and_then(|value| value.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let flow = if bearer.is_some() { "token" } else { "session" };
    let refuse = |actor: &Actor, cause, api_error: fn(&str) -> ApiError| {
        // The caller is refused even if the refusal cannot be recorded.
        store
            .record_refusal(actor, EventCode::AUTHORIZATION_FAILED, flow, cause)
            .unwrap_or_else(|error| tracing::error!("{error}"));
        Err(api_error(cause))
    };
    let actor = match bearer {
        Some((_, secret)) => {
            store.database.read(|sql| Token::find(sql, secret.trim()))?.map(|token| Actor {
                name: Some(token.name),
                rights: token.revoked.is_none().then_some(token.rights),
                session_id: Some(format!("token-{}", token.id)),
                ..anonymous.clone()
            })
        }
        None => sessions::session_actor(store, headers, anonymous)?,
    };
    let actor = actor.unwrap_or_else(|| anonymous.clone());
    let Some(rights) = actor.rights else {
        return refuse(
            &actor,
            "the token or session is missing, unknown, expired or revoked",
            ApiError::unauthorized,
        );
    };
    let cause = match (route.access, rights.role) {
        _ if bearer.is_none()
            && route.method != "GET"
            && !sessions::has_json_content_type(headers) =>
        {
            sessions::NEEDS_JSON_CONTENT_TYPE
        }
        (RequiredAccess::Agent, Role::Agent) => return Ok(actor),
        (RequiredAccess::Agent, _) => "only a token with the role agent may do this",
        (_, Role::Agent) => "an agent may only deliver",
        (RequiredAccess::Admin, Role::Auditor) => "only an admin may do this",
        (RequiredAccess::Permission(permission), _) if !rights.allows(permission) => {
            "this needs a separate permission: export, or payloads"
        }
        _ => return Ok(actor),
    };
    refuse(&actor, cause, ApiError::forbidden)
}
