//! `POST /v1/events`.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::{Body, HttpBody};
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use flate2::read::MultiGzDecoder;
use http_body_util::BodyExt;
use labtap_protocols::audit::MAX_BATCH_BYTES;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::{Refusal, authenticate};
use crate::ingest::Reply;
use crate::{Role, Store};

/// The most that all requests' bodies may take up while they arrive.
const MAX_ARRIVING_BYTES: usize = 16 * MAX_BATCH_BYTES;

/// How many batches are unpacked and checked at once.
const MAX_AT_WORK: usize = 4;

const BODY_TIMEOUT: Duration = Duration::from_secs(120);

pub(super) struct Intake {
    store: Arc<Store>,
    arriving: Semaphore,
    at_work: Arc<Semaphore>,
}

impl Intake {
    pub(super) fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            arriving: Semaphore::new(MAX_ARRIVING_BYTES),
            at_work: Semaphore::new(MAX_AT_WORK).into(),
        }
    }
}

pub(super) async fn receive(
    State(intake): State<Arc<Intake>>,
    headers: HeaderMap,
    mut body: Body,
) -> Response {
    match take(&intake, &headers, &mut body).await {
        Ok(response) => response,
        Err(refusal) => {
            // Closing on a body still in flight would reset the connection and lose the reason.
            let discard = async { while let Some(Ok(_)) = body.frame().await {} };
            let _ = timeout(Duration::from_secs(2), discard).await;
            refusal.into_response()
        }
    }
}

async fn take(intake: &Intake, headers: &HeaderMap, body: &mut Body) -> Result<Response, Refusal> {
    let token = authenticate(&intake.store, headers).await?;
    if token.role != Role::Agent {
        return Err(Refusal::forbidden("only a token with the role agent may deliver events"));
    }
    let is_gzip = match headers
        .get(header::CONTENT_ENCODING)
        .map(|value| value.as_bytes().to_ascii_lowercase())
        .as_deref()
    {
        None | Some(b"identity") => false,
        Some(b"gzip") => true,
        Some(_) => {
            return Err(Refusal::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "encoding",
                "the only encoding is gzip",
            ));
        }
    };
    let size = body.size_hint().upper().unwrap_or(MAX_BATCH_BYTES as u64);
    let size = u32::try_from(size)
        .ok()
        .filter(|size| *size as usize <= MAX_BATCH_BYTES)
        .ok_or_else(too_large)?;
    let _room = intake.arriving.acquire_many(size).await;
    let late =
        |_| Refusal::new(StatusCode::REQUEST_TIMEOUT, "timeout", "the body did not arrive in time");
    let bytes = timeout(BODY_TIMEOUT, read(body)).await.map_err(late)??;

    let turn = intake.at_work.clone().acquire_owned().await;
    let reply = intake.store.blocking(move |store| {
        let _turn = turn;
        let lines = if is_gzip { gunzip(&bytes)? } else { bytes };
        Ok::<_, Refusal>(store.ingest(&token.name, &lines)?)
    });
    match reply.await? {
        Reply::Stored(receipt) => Ok(Json(receipt).into_response()),
        Reply::Conflict(conflict) => Ok((StatusCode::CONFLICT, Json(conflict)).into_response()),
        Reply::NotYours => Err(Refusal::forbidden("this stream belongs to another agent")),
        Reply::Malformed(problem) => Err(Refusal::bad_request(problem)),
    }
}

async fn read(body: &mut Body) -> Result<Vec<u8>, Refusal> {
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| Refusal::bad_request("the body was cut short"))?;
        let data = frame.data_ref().map_or(&[][..], |data| data);
        if bytes.len() + data.len() > MAX_BATCH_BYTES {
            return Err(too_large());
        }
        bytes.extend_from_slice(data);
    }
    Ok(bytes)
}

fn gunzip(packed: &[u8]) -> Result<Vec<u8>, Refusal> {
    let mut lines = Vec::new();
    match MultiGzDecoder::new(packed).take(MAX_BATCH_BYTES as u64 + 1).read_to_end(&mut lines) {
        Ok(size) if size > MAX_BATCH_BYTES => Err(too_large()),
        Ok(_) => Ok(lines),
        Err(error) => Err(Refusal::bad_request(format!("the body is not valid gzip: {error}"))),
    }
}

fn too_large() -> Refusal {
    Refusal::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        "too_large",
        "a batch is at most 16 MiB, after decompression",
    )
}
