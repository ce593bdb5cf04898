//! `/health` and `/metrics`, for a monitoring system. They contain counts and ids, and no traffic.

use hyper::body::Incoming;
use hyper::{Method, Request, StatusCode};
use labtap_common::net::metrics;
use labtap_common::net::metrics::Metrics;
use serde_json::json;

use super::SourceContext;
use crate::Error;
use crate::config::Monitoring;
use crate::health::status::{DestinationStatus, LinkState, LinkStatus, Status};
use crate::links::http_server::{self, HttpResponse};
use crate::system::task::Task;

pub(super) async fn start(settings: &Monitoring, context: &SourceContext) -> Task {
    let link = http_server::listen("monitoring", &settings.endpoint(), context.for_link()).await;
    let SourceContext { health, outbox, .. } = context.clone();
    Box::pin(http_server::serve(link, move |request| {
        let (health, outbox) = (health.clone(), outbox.clone());
        async move {
            let status = health.live_status_off_thread(&outbox).await;
            answer(&request, status)
        }
    }))
}

fn answer(request: &Request<Incoming>, status: Result<Status, Error>) -> HttpResponse {
    let is_read = [Method::GET, Method::HEAD].contains(request.method());
    match (request.uri().path(), status) {
        (_, Err(error)) => http_server::json(
            StatusCode::SERVICE_UNAVAILABLE,
            &json!({ "healthy": false, "problems": [error.to_string()] }),
        ),
        ("/health", Ok(Status { healthy, problems, .. })) if is_read => http_server::json(
            if healthy { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE },
            &json!({ "healthy": healthy, "problems": problems }),
        ),
        ("/metrics", Ok(status)) if is_read => {
            http_server::response(StatusCode::OK, metrics::CONTENT_TYPE, metrics(&status))
        }
        _ => {
            http_server::json(StatusCode::NOT_FOUND, &json!({ "error": "GET /health or /metrics" }))
        }
    }
}

fn metrics(status: &Status) -> String {
    let links = |value: fn(&LinkStatus) -> u64| {
        status.links.iter().map(move |link| {
            (
                [("link", &*link.id), ("side", link.side.as_str()), ("protocol", &link.protocol)],
                value(link),
            )
        })
    };
    let destinations = |value: fn(&DestinationStatus) -> u64| {
        status.destinations.iter().map(move |to| ([("destination", &*to.id)], value(to)))
    };
    let mut out = Metrics::default();
    out.one("healthy", "1 while the status shows no problem", u8::from(status.healthy));
    out.one("outbox_seq", "The newest event's number", status.outbox.seq);
    out.one("outbox_used_bytes", "Bytes that the outbox uses", status.outbox.used_bytes);
    out.one(
        "outbox_quota_bytes",
        "The most bytes that the outbox may use",
        status.outbox.quota_bytes,
    );
    out.many(
        "outbox_days_left",
        "Days until the outbox is full, unless it never will be at the present rate",
        status.outbox.days_left.map(|days| ([], days)),
    );
    out.many(
        "link_up",
        "0 while the link fails",
        links(|link| (link.state != LinkState::Failed).into()),
    );
    out.many("link_connections", "Open connections", links(|link| link.connections as u64));
    out.many("link_messages_total", "Messages since the link started", links(|link| link.messages));
    out.many(
        "destination_up",
        "0 while delivery fails",
        destinations(|to| to.error.is_none().into()),
    );
    out.many(
        "destination_held",
        "1 while the destination refuses an event",
        destinations(|to| to.held.is_some().into()),
    );
    out.many("backlog_events", "Events not yet delivered", destinations(|to| to.backlog));
    out.many(
        "backlog_age_seconds",
        "Age of the oldest undelivered event",
        destinations(|to| to.oldest_waiting_seconds),
    );
    out.0
}
