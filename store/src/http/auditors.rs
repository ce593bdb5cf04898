//! The routes under `/api/compliance/audit/`.

use std::io::{self, BufWriter, Write};
use std::time::Duration;

use axum::Json;
use axum::body::{Body, Bytes};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use http_body_util::channel::{Channel, Sender};
use serde_json::json;
use tokio::runtime::Handle;

use super::api_error::ApiError;
use super::dispatch::ApiRequest;
use crate::error::Error;
use crate::reports::export::ExportFormat;
use crate::search::{Parameters, log_accessed_event};

/// An export is abandoned if its client reads nothing for this long.
const EXPORT_STALL_TIMEOUT: Duration = Duration::from_mins(1);

type HandlerResult = Result<Response, ApiError>;

pub(super) fn list(mut request: ApiRequest) -> HandlerResult {
    let parameters = request.parameters()?;
    Ok(Json(request.store.list_events(&request.actor, parameters)?).into_response())
}

pub(super) fn get_event(mut request: ApiRequest) -> HandlerResult {
    let parameters = request.parameters()?;
    Ok(Json(request.store.get_event(&request.actor, parameters)?).into_response())
}

pub(super) fn statistics(mut request: ApiRequest) -> HandlerResult {
    let parameters = request.parameters()?;
    Ok(Json(request.store.statistics(&request.actor, parameters)?).into_response())
}

pub(super) fn anomalies(mut request: ApiRequest) -> HandlerResult {
    let parameters = request.parameters()?;
    Ok(Json(request.store.list_anomalies(&request.actor, parameters)?).into_response())
}

pub(super) fn review(mut request: ApiRequest) -> HandlerResult {
    let (id, reason) = id_and_reason(request.parameters()?)?;
    Ok(Json(request.store.review_anomaly(&request.actor, id, &reason)?).into_response())
}

pub(super) fn fleet(mut request: ApiRequest) -> HandlerResult {
    request.parameters()?.finish()?;
    let fleet = request.store.fleet()?;
    request.store.record(
        &request.actor,
        ("audit_log", "fleet"),
        log_accessed_event(fleet.agents.len()),
    )?;
    Ok(Json(fleet).into_response())
}

pub(super) fn payload(mut request: ApiRequest) -> HandlerResult {
    let mut parameters = request.parameters()?;
    let sha256 = parameters.parsed("sha256")?.ok_or(Error::NotFound("payload"))?;
    let reason = parameters.text("reason")?;
    parameters.finish()?;
    let bytes = request.store.payload(&request.actor, sha256, reason)?;
    Ok((download("application/octet-stream", &sha256.to_string()), bytes).into_response())
}

pub(super) fn holds(mut request: ApiRequest) -> HandlerResult {
    request.parameters()?.finish()?;
    let holds = request.store.holds()?;
    request.store.record(
        &request.actor,
        ("audit_log", "holds"),
        log_accessed_event(holds.len()),
    )?;
    Ok(Json(json!({ "holds": holds })).into_response())
}

pub(super) fn apply_hold(mut request: ApiRequest) -> HandlerResult {
    let mut parameters = request.parameters()?;
    let reason = parameters.required("reason")?;
    let (id, events) = request.store.apply_hold(&request.actor, parameters.0, &reason)?;
    Ok(Json(json!({ "id": id, "events": events })).into_response())
}

pub(super) fn release_hold(mut request: ApiRequest) -> HandlerResult {
    let (id, reason) = id_and_reason(request.parameters()?)?;
    request.store.release_hold(&request.actor, id, &reason)?;
    Ok(Json(json!({ "id": id })).into_response())
}

pub(super) fn set_closed(mut request: ApiRequest) -> HandlerResult {
    let mut parameters = request.parameters()?;
    let kind = parameters.required("kind")?;
    let id = parameters.required("id")?;
    let reason = parameters.required("reason")?;
    let is_closed = !parameters.flag("reopen")?;
    parameters.finish()?;
    request.store.set_closed(&request.actor, &kind, &id, is_closed, &reason)?;
    Ok(Json(json!({ "closed": is_closed })).into_response())
}

pub(super) fn export(mut request: ApiRequest) -> HandlerResult {
    let mut parameters = request.parameters()?;
    let format = parameters.parsed("format")?.unwrap_or(ExportFormat::Jsonl);
    let busy = |_| {
        ApiError::new(
            StatusCode::TOO_MANY_REQUESTS,
            "busy",
            "other exports are running; try again shortly",
        )
    };
    let permit = request.app.exports.clone().try_acquire_owned().map_err(busy)?;
    let export = request.store.begin_export(&request.actor, format, parameters)?;
    let headers = download(export.media_type(), &export.file_name());
    let (sender, body) = Channel::new(4);
    tokio::task::spawn_blocking(move || {
        let mut out = BufWriter::with_capacity(64 << 10, BodyWriter(sender, Handle::current()));
        if let Err(error) = export.write(&request.store, &mut out, &mut |_, _| {}) {
            // Break the connection, so that the client cannot mistake a partial export for a
            // complete one.
            out.into_parts().0.0.abort(io::Error::other(error.to_string()));
        }
        drop(permit);
    });
    Ok((headers, Body::new(body)).into_response())
}

struct BodyWriter(Sender<Bytes, io::Error>, Handle);

impl Write for BodyWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let send = async {
            tokio::time::timeout(
                EXPORT_STALL_TIMEOUT,
                self.0.send_data(Bytes::copy_from_slice(bytes)),
            )
            .await
        };
        self.1.block_on(send)?.map(|()| bytes.len()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn download(media_type: &str, name: &str) -> [(header::HeaderName, String); 2] {
    [
        (header::CONTENT_TYPE, media_type.into()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename=\"{name}\"")),
    ]
}

fn id_and_reason(mut parameters: Parameters) -> Result<(i64, String), Error> {
    let id = parameters.parsed("id")?.unwrap_or(0);
    let reason = parameters.required("reason")?;
    parameters.finish().map(|()| (id, reason))
}
