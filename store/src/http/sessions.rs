//! `/api/session`: people's sessions, in a cookie that no script can read.

use axum::Json;
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use labtap_protocols::audit::EventCode;
use serde_json::{Value, json};

use super::api_error::ApiError;
use super::dispatch::{ApiRequest, text};
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;
use crate::handle::rights::Permission;

const COOKIE: &str = "labtap_session=";

pub(super) const NEEDS_JSON_CONTENT_TYPE: &str =
    "a request with a session needs Content-Type: application/json";

pub(super) fn resume(
    store: &Store,
    headers: &HeaderMap,
    stranger: &Actor,
) -> Result<Option<Actor>, Error> {
    let cookies =
        headers.get_all(header::COOKIE).iter().filter_map(|cookies| cookies.to_str().ok());
    let secret = cookies
        .flat_map(|cookies| cookies.split(';'))
        .find_map(|cookie| cookie.trim().strip_prefix(COOKIE));
    secret.map_or(Ok(None), |secret| store.resume(stranger, secret))
}

/// No other site's page can send this type without leave, which the store never gives.
pub(super) fn is_from_our_page(headers: &HeaderMap) -> bool {
    text(headers, "content-type").is_some_and(|kind| kind.starts_with("application/json"))
}

pub(super) fn current(call: ApiRequest) -> Result<Response, ApiError> {
    Ok(describe(resume(&call.store, &call.headers, &call.actor)?.as_ref()).into_response())
}

pub(super) fn sign_in(mut call: ApiRequest) -> Result<Response, ApiError> {
    if !is_from_our_page(&call.headers) {
        call.store.refuse(
            &call.actor,
            EventCode::AUTHORIZATION_FAILED,
            "password",
            NEEDS_JSON_CONTENT_TYPE,
        )?;
        return Err(ApiError::forbidden(NEEDS_JSON_CONTENT_TYPE));
    }
    let mut parameters = call.parameters()?;
    let (name, password) = (parameters.required("name")?, parameters.required("password")?);
    let (secret, actor) = call.store.sign_in(&call.actor, &name, &password)?.ok_or_else(|| {
        ApiError::unauthorized("the name or password is wrong, or the account is locked for 15 minutes after 5 failures")
    })?;
    Ok((cookie(&call, &secret), describe(Some(&actor))).into_response())
}

pub(super) fn sign_out(call: ApiRequest) -> Result<Response, ApiError> {
    resume(&call.store, &call.headers, &call.actor)?
        .map_or(Ok(()), |actor| call.store.sign_out(&actor))?;
    Ok((cookie(&call, "; Max-Age=0"), describe(None)).into_response())
}

pub(super) fn change_password(mut call: ApiRequest) -> Result<Response, ApiError> {
    let (mut parameters, name) = (call.parameters()?, call.actor.name());
    let (current, new) = (parameters.required("current")?, parameters.required("password")?);
    call.store
        .check_password(&call.actor, name, &current)?
        .ok_or_else(|| Error::parameter("current", "it is not your password"))?;
    call.store.set_password(&call.actor, name, Some(&new))?;
    Ok(describe(Some(&call.actor)).into_response())
}

fn cookie(call: &ApiRequest, value: &str) -> [(header::HeaderName, String); 1] {
    let secure = if call.desk.is_secure { "; Secure" } else { "" };
    [(header::SET_COOKIE, format!("{COOKIE}{value}; Path=/; HttpOnly; SameSite=Strict{secure}"))]
}

fn describe(actor: Option<&Actor>) -> Json<Value> {
    let user = actor.and_then(|actor| {
        let rights = actor.rights?;
        Some(json!({
            "name": actor.name(),
            "role": rights.role.to_string(),
            "export": rights.allow(Permission::Export),
            "payloads": rights.allow(Permission::Payloads),
        }))
    });
    Json(json!({ "user": user }))
}
