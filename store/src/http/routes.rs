//! Every route, who may call it, and how large its body may be.

use axum::response::Response;
use labtap_protocols::delivery::receipt::{MAX_BATCH_BYTES, MAX_PAYLOAD_BATCH_BYTES};

use super::api_error::ApiError;
use super::dispatch::ApiRequest;
use super::{agents, auditors, public, sessions};
use crate::handle::rights::Permission;

pub(super) struct Route {
    pub(super) method: &'static str,
    pub(super) path: &'static str,
    pub(super) access: RequiredAccess,
    pub(super) pool: WorkerPool,
    pub(super) max_body: usize,
    /// Runs on a blocking thread, so it may wait for the database.
    pub(super) handler: fn(ApiRequest) -> Result<Response, ApiError>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum RequiredAccess {
    Public,
    Agent,
    /// An auditor or an admin.
    Auditor,
    Permission(Permission),
    Admin,
}

/// Each kind of work has its own pool, so that searches cannot delay agents.
#[derive(Clone, Copy)]
pub(super) enum WorkerPool {
    Credentials,
    Batches,
    Reads,
    /// Checking one password takes 19 MB of memory.
    Passwords,
    Monitoring,
}

/// How many requests each pool handles at once, in the order of [`WorkerPool`].
pub(super) const POOL_SIZES: [usize; 5] = [4, 4, 4, 2, 1];

const fn route(
    method: &'static str,
    path: &'static str,
    access: RequiredAccess,
    handler: fn(ApiRequest) -> Result<Response, ApiError>,
) -> Route {
    let pool = if matches!(access, RequiredAccess::Agent) {
        WorkerPool::Batches
    } else {
        WorkerPool::Reads
    };
    Route { method, path, access, pool, max_body: 16 << 10, handler }
}

pub(super) static ROUTES: &[Route] = &[
    Route {
        max_body: MAX_BATCH_BYTES,
        ..route("POST", "/v1/events", RequiredAccess::Agent, agents::events)
    },
    Route {
        max_body: MAX_PAYLOAD_BATCH_BYTES,
        ..route("POST", "/v1/payloads", RequiredAccess::Agent, agents::payloads)
    },
    Route {
        max_body: 256 << 10,
        ..route("POST", "/v1/heartbeat", RequiredAccess::Agent, agents::heartbeat)
    },
    route("GET", "/v1/agent", RequiredAccess::Agent, agents::identify),
    route("GET", "/v1/authority/{fingerprint}", RequiredAccess::Public, agents::authority),
    route("POST", "/v1/enroll", RequiredAccess::Public, agents::enrol),
    route("GET", "/api/compliance/audit/logs", RequiredAccess::Auditor, auditors::list),
    route("GET", "/api/compliance/audit/logs/{id}", RequiredAccess::Auditor, auditors::get_event),
    route(
        "GET",
        "/api/compliance/audit/logs/{entityType}/{entityId}",
        RequiredAccess::Auditor,
        auditors::list,
    ),
    route(
        "GET",
        "/api/compliance/audit/logs/patient/{patientId}",
        RequiredAccess::Auditor,
        auditors::list,
    ),
    route(
        "GET",
        "/api/compliance/audit/logs/user/{userId}",
        RequiredAccess::Auditor,
        auditors::list,
    ),
    route(
        "POST",
        "/api/compliance/audit/export",
        RequiredAccess::Permission(Permission::Export),
        auditors::export,
    ),
    route("GET", "/api/compliance/audit/anomalies", RequiredAccess::Auditor, auditors::anomalies),
    route(
        "POST",
        "/api/compliance/audit/anomalies/{id}/review",
        RequiredAccess::Auditor,
        auditors::review,
    ),
    route("GET", "/api/compliance/audit/statistics", RequiredAccess::Auditor, auditors::statistics),
    route("GET", "/api/compliance/audit/fleet", RequiredAccess::Auditor, auditors::fleet),
    route(
        "GET",
        "/api/compliance/audit/payloads/{sha256}",
        RequiredAccess::Permission(Permission::Payloads),
        auditors::payload,
    ),
    route("GET", "/api/compliance/audit/holds", RequiredAccess::Auditor, auditors::holds),
    route("POST", "/api/compliance/audit/holds", RequiredAccess::Admin, auditors::apply_hold),
    route(
        "POST",
        "/api/compliance/audit/holds/{id}/release",
        RequiredAccess::Admin,
        auditors::release_hold,
    ),
    route("POST", "/api/compliance/audit/closed", RequiredAccess::Admin, auditors::set_closed),
    route("GET", "/api/session", RequiredAccess::Public, sessions::current),
    Route {
        pool: WorkerPool::Passwords,
        ..route("POST", "/api/session", RequiredAccess::Public, sessions::sign_in)
    },
    route("DELETE", "/api/session", RequiredAccess::Public, sessions::sign_out),
    Route {
        pool: WorkerPool::Passwords,
        ..route("POST", "/api/session/password", RequiredAccess::Auditor, sessions::change_password)
    },
    route("GET", "/api/openapi.json", RequiredAccess::Public, public::openapi),
    Route {
        pool: WorkerPool::Monitoring,
        ..route("GET", "/health", RequiredAccess::Public, public::health)
    },
    Route {
        pool: WorkerPool::Monitoring,
        ..route("GET", "/metrics", RequiredAccess::Public, public::metrics)
    },
];

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::Value;

    use super::*;

    #[test]
    fn openapi_document_has_every_route_and_filter_and_no_other() {
        let document: Value = serde_json::from_str(public::OPENAPI).unwrap();
        let operations =
            document["paths"].as_object().unwrap().iter().flat_map(|(path, methods)| {
                methods.as_object().unwrap().iter().map(move |(method, operation)| {
                    (method.to_uppercase(), &**path, operation["security"] == serde_json::json!([]))
                })
            });
        let routes = ROUTES.iter().map(|route| {
            (route.method.to_owned(), route.path, route.access == RequiredAccess::Public)
        });
        assert_eq!(operations.collect::<BTreeSet<_>>(), routes.collect());

        let names =
            |value: &Value| value.as_object().unwrap().keys().cloned().collect::<BTreeSet<_>>();
        let schemas = &document["components"]["schemas"];
        assert_eq!(
            names(&schemas["Filters"]["properties"]),
            crate::search::filter::parameter_names().map(Into::into).collect()
        );
        assert_eq!(
            schemas["Format"]["enum"],
            serde_json::json!(crate::reports::export::FORMATS.map(|(_, name, ..)| name))
        );
        assert_eq!(
            schemas["AnomalyKind"]["enum"],
            serde_json::json!(crate::monitoring::anomalies::KINDS)
        );
    }
}
