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

pub(super) fn events(request: ApiRequest) -> Result<Response, ApiError> {
    match request.store.ingest(request.actor.name(), &request.body)? {
        IngestOutcome::Stored(receipt) => Ok(Json(receipt).into_response()),
        IngestOutcome::Conflict(conflict) => {
            Ok((StatusCode::CONFLICT, Json(conflict)).into_response())
        }
        IngestOutcome::Malformed(problem) => Err(ApiError::bad_request(problem)),
        IngestOutcome::WrongOwner => {
            let cause = "this stream belongs to another agent";
            request.store.record_refusal(
                &request.actor,
                EventCode::AUTHORIZATION_FAILED,
                "token",
                cause,
            )?;
            Err(ApiError::forbidden(cause))
        }
    }
}

pub(super) fn payloads(request: ApiRequest) -> Result<Response, ApiError> {
    let count = request.store.store_payloads(&request.body)?;
    Ok(Json(json!({ "payloads": count, "sha256": Hash::of(&request.body) })).into_response())
}

pub(super) fn heartbeat(request: ApiRequest) -> Result<Response, ApiError> {
    let head = request.store.record_heartbeat(request.actor.name(), &request.body)?;
    Ok(Json(json!({ "time": time_text(now()), "head": head })).into_response())
}

pub(super) fn identify(request: ApiRequest) -> Result<Response, ApiError> {
    Ok(Json(json!({ "name": request.actor.name(), "time": time_text(now()) })).into_response())
}

pub(super) fn authority(mut request: ApiRequest) -> Result<Response, ApiError> {
    let fingerprint =
        request.parameters()?.parsed("fingerprint")?.ok_or(Error::NotFound("authority"))?;
    Ok((
        [("content-type", "application/x-pem-file")],
        request.store.authority_by_fingerprint(fingerprint)?,
    )
        .into_response())
}

pub(super) fn enrol(request: ApiRequest) -> Result<Response, ApiError> {
    let enrolment = serde_json::from_slice(&request.body)
        .map_err(|_| ApiError::bad_request("the body needs secret, site and workstation"))?;
    let response = request.store.enrol(&request.actor, &enrolment)?;
    Ok(Json(
        response
            .ok_or_else(|| ApiError::unauthorized("the code is unknown, expired or used up"))?,
    )
    .into_response())
}
