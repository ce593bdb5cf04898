//! The routes under `/v1/`, which agents call.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use labtap_protocols::audit::{EventCode, Hash};
use serde_json::json;

use super::dispatch::Call;
use super::refusal::Refusal;
use crate::database::time::{now, time_text};
use crate::error::Error;
use crate::ingest::events::Delivered;

pub(super) fn events(call: Call) -> Result<Response, Refusal> {
    match call.store.ingest(call.actor.name(), &call.body)? {
        Delivered::Stored(receipt) => Ok(Json(receipt).into_response()),
        Delivered::Conflict(conflict) => Ok((StatusCode::CONFLICT, Json(conflict)).into_response()),
        Delivered::Malformed(problem) => Err(Refusal::bad_request(problem)),
        Delivered::NotYours => {
            let cause = "this stream belongs to another agent";
            call.store.refuse(&call.actor, EventCode::AUTHORIZATION_FAILED, "token", cause)?;
            Err(Refusal::forbidden(cause))
        }
    }
}

pub(super) fn payloads(call: Call) -> Result<Response, Refusal> {
    let count = call.store.keep_payloads(&call.body)?;
    Ok(Json(json!({ "payloads": count, "sha256": Hash::of(&call.body) })).into_response())
}

pub(super) fn heartbeat(call: Call) -> Result<Response, Refusal> {
    let head = call.store.hear(call.actor.name(), &call.body)?;
    Ok(Json(json!({ "time": time_text(now()), "head": head })).into_response())
}

pub(super) fn identify(call: Call) -> Result<Response, Refusal> {
    Ok(Json(json!({ "name": call.actor.name(), "time": time_text(now()) })).into_response())
}

pub(super) fn authority(mut call: Call) -> Result<Response, Refusal> {
    let fingerprint =
        call.parameters()?.parsed("fingerprint")?.ok_or(Error::NotFound("authority"))?;
    Ok((
        [("content-type", "application/x-pem-file")],
        call.store.authority_by_fingerprint(fingerprint)?,
    )
        .into_response())
}

pub(super) fn enrol(call: Call) -> Result<Response, Refusal> {
    let application = serde_json::from_slice(&call.body)
        .map_err(|_| Refusal::bad_request("the body needs secret, site and workstation"))?;
    let admission = call.store.admit(&call.actor, &application)?;
    Ok(Json(
        admission
            .ok_or_else(|| Refusal::unauthorized("the code is unknown, expired or used up"))?,
    )
    .into_response())
}
