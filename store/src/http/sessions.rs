//! `/api/session`: signing in and out. The session's secret is in a cookie that scripts cannot
//! read.

use axum::Json;
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use labtap_protocols::audit::EventCode;
use serde_json::{Value, json};

use super::api_error::ApiError;
use super::dispatch::{ApiRequest, header_text};
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;
use crate::handle::rights::Permission;

const COOKIE: &str = "labtap_session=";

pub(super) const NEEDS_JSON_CONTENT_TYPE: &str =
    "a request with a session needs Content-Type: application/json";

pub(super) fn session_actor(
    store: &Store,
    headers: &HeaderMap,
    anonymous: &Actor,
) -> Result<Option<Actor>, Error> {
    let cookies =
        headers.get_all(header::COOKIE).iter().filter_map(|cookies| cookies.to_str().ok());
    let secret = cookies
        .flat_map(|cookies| cookies.split(';'))
        .find_map(|cookie| cookie.trim().strip_prefix(COOKIE));
    secret.map_or(Ok(None), |secret| store.find_session(anonymous, secret))
}

/// Guards against cross-site requests. Another site's page can send this content type only with
/// CORS permission, which the store never gives.
pub(super) fn has_json_content_type(headers: &HeaderMap) -> bool {
    header_text(headers, "content-type").is_some_and(|kind| kind.starts_with("application/json"))
}

pub(super) fn current(request: ApiRequest) -> Result<Response, ApiError> {
    Ok(describe(session_actor(&request.store, &request.headers, &request.actor)?.as_ref())
        .into_response())
}

pub(super) fn sign_in(mut request: ApiRequest) -> Result<Response, ApiError> {
    if !has_json_content_type(&request.headers) {
        request.store.record_refusal(
            &request.actor,
            EventCode::AUTHORIZATION_FAILED,
            "password",
            NEEDS_JSON_CONTENT_TYPE,
        )?;
        return Err(ApiError::forbidden(NEEDS_JSON_CONTENT_TYPE));
    }
    let mut parameters = request.parameters()?;
    let name = parameters.required("name")?;
    let password = parameters.required("password")?;
    let (secret, actor) = request.store.sign_in(&request.actor, &name, &password)?.ok_or_else(|| {
        ApiError::unauthorized("the name or password is wrong, or the account is locked for 15 minutes after 5 failures")
    })?;
    Ok((cookie(&request, &secret), describe(Some(&actor))).into_response())
}

pub(super) fn sign_out(request: ApiRequest) -> Result<Response, ApiError> {
    if let Some(actor) = session_actor(&request.store, &request.headers, &request.actor)? {
        request.store.sign_out(&actor)?;
    }
    Ok((cookie(&request, "; Max-Age=0"), describe(None)).into_response())
}

pub(super) fn change_password(mut request: ApiRequest) -> Result<Response, ApiError> {
    let mut parameters = request.parameters()?;
    let name = request.actor.name();
    let current = parameters.required("current")?;
    let new = parameters.required("password")?;
    request
        .store
        .check_password(&request.actor, name, &current)?
        .ok_or_else(|| Error::parameter("current", "it is not your password"))?;
    request.store.set_password(&request.actor, name, Some(&new))?;
    Ok(describe(Some(&request.actor)).into_response())
}

fn cookie(request: &ApiRequest, value: &str) -> [(header::HeaderName, String); 1] {
    let secure = if request.app.is_secure { "; Secure" } else { "" };
    [(header::SET_COOKIE, format!("{COOKIE}{value}; Path=/; HttpOnly; SameSite=Strict{secure}"))]
}

fn describe(actor: Option<&Actor>) -> Json<Value> {
    let user = actor.and_then(|actor| {
        let rights = actor.rights?;
        Some(json!({
            "name": actor.name(),
            "role": rights.role.to_string(),
            "export": rights.allows(Permission::Export),
            "payloads": rights.allows(Permission::Payloads),
        }))
    });
    Json(json!({ "user": user }))
}
