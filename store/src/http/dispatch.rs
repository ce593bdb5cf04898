//! What every request goes through: who is calling, whether they may, a bounded body, and a turn.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::{FromRequestParts, RawPathParams, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, on};
use http_body_util::BodyExt;
use labtap_protocols::delivery::receipt::MAX_BATCH_BYTES;
use serde_json::Value;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::api_error::ApiError;
use super::routes::{POOL_SIZES, ROUTES, RequiredAccess, Route, WorkerPool};
use super::{PeerAddress, public};
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;
use crate::http::authorize::admit;
use crate::http::body::{gunzip, read};
use crate::search::Parameters;

/// The most that agents' bodies may take up while they arrive. Others' are small.
const MAX_UPLOAD_BYTES: usize = 16 * MAX_BATCH_BYTES;

const BODY_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_EXPORTS: usize = 4;
const MAX_PARAMETERS: usize = 64;

/// The page may use nothing but the store's own files, and may not turn text into markup.
const SECURITY_HEADERS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
];

pub(super) struct AppState {
    store: Arc<Store>,
    arriving: Semaphore,
    lanes: [Arc<Semaphore>; 5],
    pub(super) exports: Arc<Semaphore>,
    is_proxied: bool,
    /// Whether browsers reach the store over TLS.
    pub(super) is_secure: bool,
}

/// A request that has been let in.
pub(super) struct ApiRequest {
    pub(super) store: Arc<Store>,
    pub(super) desk: Arc<AppState>,
    pub(super) actor: Actor,
    pub(super) headers: HeaderMap,
    pub(super) body: Vec<u8>,
    /// Those of the path and the query.
    given: Vec<(String, String)>,
}

pub(super) fn router(store: Arc<Store>, is_proxied: bool, has_tls: bool) -> Router {
    let desk = Arc::new(AppState {
        store,
        arriving: Semaphore::new(MAX_UPLOAD_BYTES),
        lanes: POOL_SIZES.map(|width| Semaphore::new(width).into()),
        exports: Semaphore::new(MAX_EXPORTS).into(),
        is_proxied,
        is_secure: is_proxied || has_tls,
    });
    let add = |router: Router, route: &'static Route| {
        let method = route
            .method
            .parse::<Method>()
            .ok()
            .and_then(|method| MethodFilter::try_from(method).ok());
        let (desk, method) = (desk.clone(), method.expect("the routes have usual methods"));
        router.route(
            route.path,
            on(method, async move |request: Request| desk.answer(route, request).await),
        )
    };
    let guard = async |mut response: Response| {
        SECURITY_HEADERS.into_iter().for_each(|(name, value)| {
            drop(response.headers_mut().insert(name, HeaderValue::from_static(value)))
        });
        response
    };
    ROUTES
        .iter()
        .fold(public::files(), add)
        .fallback(async || {
            ApiError::new(StatusCode::NOT_FOUND, "not_found", "there is no such route")
        })
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "method", "this route has no such method")
        })
        .layer(axum::middleware::map_response(guard))
}

impl AppState {
    async fn answer(self: Arc<Self>, route: &'static Route, request: Request) -> Response {
        let (head, mut body) = request.into_parts();
        match self.take(route, head, &mut body).await {
            Ok(response) => response,
            Err(refusal) => {
                // Closing on a body still in flight would reset the connection and lose the reason.
                let discard = async { while let Some(Ok(_)) = body.frame().await {} };
                let _ = timeout(Duration::from_secs(2), discard).await;
                refusal.into_response()
            }
        }
    }

    async fn take(
        self: Arc<Self>,
        route: &'static Route,
        mut head: Parts,
        body: &mut Body,
    ) -> Result<Response, ApiError> {
        let (stranger, headers) = (self.stranger(route, &head), head.headers.clone());
        let actor = match route.need {
            RequiredAccess::Public => stranger,
            _ => {
                self.in_lane(WorkerPool::Credentials, move |store| {
                    admit(store, route, &headers, &stranger)
                })
                .await?
            }
        };
        let path = RawPathParams::from_request_parts(&mut head, &())
            .await
            .map_err(|_| ApiError::bad_request("the path is not UTF-8"))?;
        let query =
            form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes()).into_owned();
        let given = path
            .iter()
            .map(|(name, value)| (name.into(), value.into()))
            .chain(query)
            .take(MAX_PARAMETERS)
            .collect();

        let is_gzip =
            match text(&head.headers, "content-encoding").map(str::to_ascii_lowercase).as_deref() {
                None | Some("identity") => false,
                Some("gzip") => true,
                Some(_) => {
                    return Err(ApiError::new(
                        StatusCode::UNSUPPORTED_MEDIA_TYPE,
                        "encoding",
                        "the only encoding is gzip",
                    ));
                }
            };
        let limit = route.max_body;
        let size = u32::try_from(body.size_hint().upper().unwrap_or(limit as u64))
            .ok()
            .filter(|size| *size as usize <= limit);
        let size = size.ok_or_else(|| ApiError::too_large(limit))?;
        let _room = self
            .arriving
            .acquire_many(if route.need == RequiredAccess::Agent { size } else { 0 })
            .await;
        let late = |_| {
            ApiError::new(StatusCode::REQUEST_TIMEOUT, "timeout", "the body did not arrive in time")
        };
        let bytes = timeout(BODY_TIMEOUT, read(body, limit)).await.map_err(late)??;
        let desk = self.clone();
        self.in_lane(route.lane, move |store| {
            let body = if is_gzip { gunzip(&bytes, limit)? } else { bytes };
            (route.answer)(ApiRequest {
                store: store.clone(),
                desk,
                actor,
                headers: head.headers,
                body,
                given,
            })
        })
        .await
    }

    async fn in_lane<T: Send + 'static>(
        &self,
        lane: WorkerPool,
        work: impl FnOnce(&Arc<Store>) -> T + Send + 'static,
    ) -> T {
        // The turn goes with the work, which goes on even if the caller leaves.
        let turn = self.lanes[lane as usize].clone().acquire_owned().await;
        self.store.blocking(move |store| (work(store), turn).0).await
    }

    fn stranger(&self, route: &Route, head: &Parts) -> Actor {
        // The last entry is the one that our own proxy wrote.
        let forwarded =
            head.headers.get_all("x-forwarded-for").iter().next_back().filter(|_| self.is_proxied);
        let forwarded = forwarded
            .and_then(|list| list.to_str().ok()?.rsplit(',').next()?.trim().parse::<IpAddr>().ok());
        Actor {
            address: forwarded
                .or(head.extensions.get().map(|PeerAddress(address)| *address))
                .map(|address| address.to_string()),
            user_agent: text(&head.headers, "user-agent").map(Into::into),
            route: Some(format!("{} {}", route.method, route.path)),
            ..Actor::SYSTEM
        }
    }
}

impl ApiRequest {
    /// Those of the path, the query, and a body that is a JSON object or a form.
    pub(super) fn parameters(&mut self) -> Result<Parameters, ApiError> {
        let mut all = std::mem::take(&mut self.given);
        let is_form = text(&self.headers, "content-type")
            .is_some_and(|kind| kind.starts_with("application/x-www-form-urlencoded"));
        match serde_json::from_slice(&self.body) {
            Ok(Value::Object(mut fields)) => {
                let nested = fields.shift_remove("filters").map(|filters| match filters {
                    Value::Object(filters) => Ok(filters),
                    _ => Err(Error::parameter("filters", "expected an object")),
                });
                for (name, value) in fields
                    .into_iter()
                    .chain(nested.transpose()?.unwrap_or_default())
                    .take(MAX_PARAMETERS)
                {
                    match value {
                        Value::Null => {}
                        Value::String(text) => all.push((name, text)),
                        Value::Array(_) | Value::Object(_) => {
                            return Err(Error::parameter(&name, "expected a single value").into());
                        }
                        other => all.push((name, other.to_string())),
                    }
                }
            }
            _ if self.body.trim_ascii().is_empty() => {}
            _ if is_form && !self.body.starts_with(b"{") => {
                all.extend(form_urlencoded::parse(&self.body).into_owned().take(MAX_PARAMETERS))
            }
            _ => return Err(ApiError::bad_request("the body is not a JSON object")),
        }
        Ok(Parameters(all))
    }
}

pub(super) fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}
