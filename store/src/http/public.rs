//! The routes that need no credential: the web page's files, the OpenAPI document, health and
//! metrics.

use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};

use super::api_error::ApiError;
use super::dispatch::ApiRequest;

pub(super) const OPENAPI: &str = include_str!("../../openapi.json");

macro_rules! files {
    ($($name:literal),+) => { [$((concat!("/", $name), include_str!(concat!("../../web/", $name)))),+] };
}

pub(super) fn files() -> Router {
    let files = files![
        "index.html",
        "style.css",
        "icon.svg",
        "main.js",
        "api.js",
        "dom.js",
        "fleet.js",
        "search.js",
        "chart.js",
        "event.js",
        "journey.js",
        "anomalies.js",
        "session.js"
    ];
    files.into_iter().fold(Router::new(), |router, (path, text)| {
        let (path, kind) = match path.rsplit('.').next() {
            Some("html") => ("/", "text/html; charset=utf-8"),
            Some("css") => (path, "text/css; charset=utf-8"),
            Some("svg") => (path, "image/svg+xml"),
            _ => (path, "text/javascript; charset=utf-8"),
        };
        router.route(path, get(async move || ([("content-type", kind)], text)))
    })
}

pub(super) fn openapi(_: ApiRequest) -> Result<Response, ApiError> {
    Ok(([("content-type", "application/json")], OPENAPI).into_response())
}

pub(super) fn health(request: ApiRequest) -> Result<Response, ApiError> {
    Ok(Json(request.store.health()?).into_response())
}

pub(super) fn metrics(request: ApiRequest) -> Result<Response, ApiError> {
    Ok(([("content-type", labtap_common::net::metrics::CONTENT_TYPE)], request.store.metrics()?)
        .into_response())
}
