//! The steps of every request: authorize the caller, read the body up to a limit, and run the
//! handler in its worker pool.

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
use crate::http::authorize::authorize;
use crate::http::body::{gunzip, read};
use crate::search::Parameters;

/// The most memory that agents' request bodies may use together while they arrive. Other callers'
/// bodies are small, and are not counted.
const MAX_UPLOAD_BYTES: usize = 16 * MAX_BATCH_BYTES;

const BODY_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_EXPORTS: usize = 4;
const MAX_PARAMETERS: usize = 64;

/// The web page may load only the store's own files, and may not turn text into HTML.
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

/// What all requests share.
pub(super) struct AppState {
    store: Arc<Store>,
    upload_bytes: Semaphore,
    pools: [Arc<Semaphore>; 5],
    pub(super) exports: Arc<Semaphore>,
    is_proxied: bool,
    /// Whether browsers reach the store over TLS.
    pub(super) is_secure: bool,
}

/// A request that has passed authorization.
pub(super) struct ApiRequest {
    pub(super) store: Arc<Store>,
    pub(super) app: Arc<AppState>,
    pub(super) actor: Actor,
    pub(super) headers: HeaderMap,
    pub(super) body: Vec<u8>,
    /// The parameters from the path and the query string.
    url_parameters: Vec<(String, String)>,
}

pub(super) fn router(store: Arc<Store>, is_proxied: bool, has_tls: bool) -> Router {
    let app = Arc::new(AppState {
        store,
        upload_bytes: Semaphore::new(MAX_UPLOAD_BYTES),
        pools: POOL_SIZES.map(|size| Semaphore::new(size).into()),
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
        let app = app.clone();
        let method = method.expect("the routes have usual methods");
        router.route(
            route.path,
            on(method, async move |request: Request| app.respond(route, request).await),
        )
    };
    let add_security_headers = async |mut response: Response| {
        for (name, value) in SECURITY_HEADERS {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        response
    };
    ROUTES
        .iter()
        .fold(public::files(), add)
        .fallback(async || {
            ApiError::new(StatusCode::NOT_FOUND, "not_found", "there is no such route")
        })
        .method_not_allowed_fallback(async || {
            ApiError::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "method",
                "this route does not accept this method",
            )
        })
        .layer(axum::middleware::map_response(add_security_headers))
}

impl AppState {
    async fn respond(self: Arc<Self>, route: &'static Route, request: Request) -> Response {
        let (head, mut body) = request.into_parts();
        match self.handle(route, head, &mut body).await {
            Ok(response) => response,
            Err(api_error) => {
                // Read the rest of the body first. Closing while it still arrives would reset the
                // connection, and the client would not see the error.
                let discard = async { while let Some(Ok(_)) = body.frame().await {} };
                let _ = timeout(Duration::from_secs(2), discard).await;
                api_error.into_response()
            }
        }
    }

    async fn handle(
        self: Arc<Self>,
        route: &'static Route,
        mut head: Parts,
        body: &mut Body,
    ) -> Result<Response, ApiError> {
        let anonymous = self.anonymous(route, &head);
        let headers = head.headers.clone();
        let actor = match route.access {
            RequiredAccess::Public => anonymous,
            _ => {
                self.run_in_pool(WorkerPool::Credentials, move |store| {
                    authorize(store, route, &headers, &anonymous)
                })
                .await?
            }
        };
        let path = RawPathParams::from_request_parts(&mut head, &())
            .await
            .map_err(|_| ApiError::bad_request("the path is not UTF-8"))?;
        let query =
            form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes()).into_owned();
        let url_parameters = path
            .iter()
            .map(|(name, value)| (name.into(), value.into()))
            .chain(query)
            .take(MAX_PARAMETERS)
            .collect();

        let is_gzip = match header_text(&head.headers, "content-encoding")
            .map(str::to_ascii_lowercase)
            .as_deref()
        {
            None | Some("identity") => false,
            Some("gzip") => true,
            Some(_) => {
                return Err(ApiError::new(
                    StatusCode::UNSUPPORTED_MEDIA_TYPE,
                    "encoding",
                    "the only supported encoding is gzip",
                ));
            }
        };
        let limit = route.max_body;
        let size = u32::try_from(body.size_hint().upper().unwrap_or(limit as u64))
            .ok()
            .filter(|size| *size as usize <= limit);
        let size = size.ok_or_else(|| ApiError::too_large(limit))?;
        let _reserved = self
            .upload_bytes
            .acquire_many(if route.access == RequiredAccess::Agent { size } else { 0 })
            .await;
        let late = |_| {
            ApiError::new(StatusCode::REQUEST_TIMEOUT, "timeout", "the body did not arrive in time")
        };
        let bytes = timeout(BODY_TIMEOUT, read(body, limit)).await.map_err(late)??;
        let app = self.clone();
        self.run_in_pool(route.pool, move |store| {
            let body = if is_gzip { gunzip(&bytes, limit)? } else { bytes };
            (route.handler)(ApiRequest {
                store: store.clone(),
                app,
                actor,
                headers: head.headers,
                body,
                url_parameters,
            })
        })
        .await
    }

    async fn run_in_pool<T: Send + 'static>(
        &self,
        pool: WorkerPool,
        work: impl FnOnce(&Arc<Store>) -> T + Send + 'static,
    ) -> T {
        // The permit moves into the work, because the work continues even if the client
        // disconnects.
        let permit = self.pools[pool as usize].clone().acquire_owned().await;
        self.store
            .run_blocking(move |store| {
                let _permit = permit;
                work(store)
            })
            .await
    }

    fn anonymous(&self, route: &Route, head: &Parts) -> Actor {
        // Trust only the last entry, which our own proxy wrote.
        let forwarded =
            head.headers.get_all("x-forwarded-for").iter().next_back().filter(|_| self.is_proxied);
        let forwarded = forwarded
            .and_then(|list| list.to_str().ok()?.rsplit(',').next()?.trim().parse::<IpAddr>().ok());
        Actor {
            address: forwarded
                .or(head.extensions.get().map(|PeerAddress(address)| *address))
                .map(|address| address.to_string()),
            user_agent: header_text(&head.headers, "user-agent").map(Into::into),
            route: Some(format!("{} {}", route.method, route.path)),
            ..Actor::SYSTEM
        }
    }
}

impl ApiRequest {
    /// The parameters from the path, the query string and the body. The body may be a JSON object
    /// or a form.
    pub(super) fn parameters(&mut self) -> Result<Parameters, ApiError> {
        let mut all = std::mem::take(&mut self.url_parameters);
        let is_form = header_text(&self.headers, "content-type")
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

pub(super) fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}
