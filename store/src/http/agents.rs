//! The routes under `/v1/`, which agents call.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use labtap_protocols::audit::{EventCode, Hash};
use serde_json::json;

use super::api_error::ApiError;
use super::dispatch::ApiRequest;
use crate::database::time::{now, time_text};
use crate::error::Error;
use crate::ingest::events::IngestOutcome;

pub(super) fn events(call: ApiRequest) -> Result<Response, ApiError> {
    match call.store.ingest(call.actor.name(), &call.body)? {
        IngestOutcome::Stored(receipt) => Ok(Json(receipt).into_response()),
        IngestOutcome::Conflict(conflict) => {
            Ok((StatusCode::CONFLICT, Json(conflict)).into_response())
        }
        IngestOutcome::Malformed(problem) => Err(ApiError::bad_request(problem)),
        IngestOutcome::WrongOwner => {
            let cause = "this stream belongs to another agent";
            call.store.refuse(&call.actor, EventCode::AUTHORIZATION_FAILED, "token", cause)?;
            Err(ApiError::forbidden(cause))
        }
    }
}

pub(super) fn payloads(call: ApiRequest) -> Result<Response, ApiError> {
    let count = call.store.keep_payloads(&call.body)?;
    Ok(Json(json!({ "payloads": count, "sha256": Hash::of(&call.body) })).into_response())
}

pub(super) fn heartbeat(call: ApiRequest) -> Result<Response, ApiError> {
    let head = call.store.hear(call.actor.name(), &call.body)?;
    Ok(Json(json!({ "time": time_text(now()), "head": head })).into_response())
}

pub(super) fn identify(call: ApiRequest) -> Result<Response, ApiError> {
    Ok(Json(json!({ "name": call.actor.name(), "time": time_text(now()) })).into_response())
}

pub(super) fn authority(mut call: ApiRequest) -> Result<Response, ApiError> {
    let fingerprint =
        call.parameters()?.parsed("fingerprint")?.ok_or(Error::NotFound("authority"))?;
    Ok((
        [("content-type", "application/x-pem-file")],
        call.store.authority_by_fingerprint(fingerprint)?,
    )
        .into_response())
}

pub(super) fn enrol(call: ApiRequest) -> Result<Response, ApiError> {
    let application = serde_json::from_slice(&call.body)
        .map_err(|_| ApiError::bad_request("the body needs secret, site and workstation"))?;
    let admission = call.store.admit(&call.actor, &application)?;
    Ok(Json(
        admission
            .ok_or_else(|| ApiError::unauthorized("the code is unknown, expired or used up"))?,
    )
    .into_response())
}
