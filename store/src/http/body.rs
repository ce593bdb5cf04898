//! Reads a request's body, up to a limit.

use std::io::Read;

use axum::body::Body;
use flate2::read::MultiGzDecoder;
use http_body_util::BodyExt;

use super::api_error::ApiError;

pub(super) async fn read(body: &mut Body, limit: usize) -> Result<Vec<u8>, ApiError> {
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| ApiError::bad_request("the body was cut short"))?;
        let data = frame.data_ref().map_or(&[][..], |data| data);
        if bytes.len() + data.len() > limit {
            return Err(ApiError::too_large(limit));
        }
        bytes.extend_from_slice(data);
    }
    Ok(bytes)
}

pub(super) fn gunzip(packed: &[u8], limit: usize) -> Result<Vec<u8>, ApiError> {
    let mut bytes = Vec::new();
    match MultiGzDecoder::new(packed).take(limit as u64 + 1).read_to_end(&mut bytes) {
        Ok(size) if size > limit => Err(ApiError::too_large(limit)),
        Ok(_) => Ok(bytes),
        Err(error) => Err(ApiError::bad_request(format!("the body is not valid gzip: {error}"))),
    }
}
