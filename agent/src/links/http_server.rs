//! Serves HTTP on a link, for the agent's small endpoints.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::sync::Semaphore;

use super::{CloseReason, Connection, Link, LinkContext};
use crate::Endpoint;
use crate::config::{LinkKind, Side};
use crate::health::LinkLabel;

/// Further requests wait, which limits the memory that their bodies use.
const MAX_AT_ONCE: usize = 16;

pub(crate) type HttpResponse = Response<Full<Bytes>>;

pub(crate) async fn listen(id: &str, endpoint: &Endpoint, context: LinkContext) -> Arc<Link> {
    let label = LinkLabel { kind: LinkKind::HttpEndpoint, id: id.into(), side: Side::Link };
    Link::new(&label, endpoint, None, context).await
}

pub(crate) async fn serve<F>(
    link: Arc<Link>,
    answer: impl Fn(Request<Incoming>) -> F + Clone + Send + Sync + 'static,
) where
    F: Future<Output = HttpResponse> + Send + 'static,
{
    let turns = Arc::new(Semaphore::new(MAX_AT_ONCE));
    link.run(move |Connection { wire, handle, .. }| {
        let answer = answer.clone();
        let turns = turns.clone();
        async move {
            let service = service_fn(|request| async {
                handle.mark_active();
                let _turn = turns.acquire().await;
                Ok::<_, Infallible>(answer(request).await)
            });
            let mut server = http1::Builder::new();
            server
                .timer(TokioTimer::new())
                .header_read_timeout(Duration::from_secs(30))
                .max_buf_size(64 << 10);
            tokio::select! {
                reason = handle.closing() => reason,
                _ = server.serve_connection(TokioIo::new(wire), service) => CloseReason::Closed,
            }
        }
    })
    .await;
}

pub(crate) fn json(status: StatusCode, body: &serde_json::Value) -> HttpResponse {
    response(status, "application/json", format!("{body}\n"))
}

pub(crate) fn response(
    status: StatusCode,
    content_type: &'static str,
    body: String,
) -> HttpResponse {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}
