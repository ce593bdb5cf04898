//! Every route, who may call it, and how much it may send.

use axum::response::Response;
use labtap_protocols::delivery::receipt::{MAX_BATCH_BYTES, MAX_PAYLOAD_BATCH_BYTES};

use super::dispatch::Call;
use super::refusal::Refusal;
use super::{agents, auditors, page, sessions};
use crate::handle::rights::Permission;

pub(super) struct Route {
    pub(super) method: &'static str,
    pub(super) path: &'static str,
    pub(super) need: Need,
    pub(super) lane: Lane,
    pub(super) max_body: usize,
    /// It may wait for the database.
    pub(super) answer: fn(Call) -> Result<Response, Refusal>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Need {
    Nothing,
    Agent,
    /// An auditor or an admin.
    Reader,
    Allowed(Permission),
    Admin,
}

/// Work of one kind waits only for its own kind, so that no search can hold up an agent.
#[derive(Clone, Copy)]
pub(super) enum Lane {
    Credentials,
    Batches,
    Reads,
    /// Each takes 19 MB to check.
    Passwords,
    Monitoring,
}

/// How many requests each lane works on at once.
pub(super) const WIDTHS: [usize; 5] = [4, 4, 4, 2, 1];

const fn route(
    method: &'static str,
    path: &'static str,
    need: Need,
    answer: fn(Call) -> Result<Response, Refusal>,
) -> Route {
    let lane = if matches!(need, Need::Agent) { Lane::Batches } else { Lane::Reads };
    Route { method, path, need, lane, max_body: 16 << 10, answer }
}

pub(super) static ROUTES: &[Route] = &[
    Route { max_body: MAX_BATCH_BYTES, ..route("POST", "/v1/events", Need::Agent, agents::events) },
    Route {
        max_body: MAX_PAYLOAD_BATCH_BYTES,
        ..route("POST", "/v1/payloads", Need::Agent, agents::payloads)
    },
    Route { max_body: 256 << 10, ..route("POST", "/v1/heartbeat", Need::Agent, agents::heartbeat) },
    route("GET", "/v1/agent", Need::Agent, agents::identify),
    route("GET", "/v1/authority/{fingerprint}", Need::Nothing, agents::authority),
    route("POST", "/v1/enroll", Need::Nothing, agents::enrol),
    route("GET", "/api/compliance/audit/logs", Need::Reader, auditors::list),
    route("GET", "/api/compliance/audit/logs/{id}", Need::Reader, auditors::one_event),
    route(
        "GET",
        "/api/compliance/audit/logs/{entityType}/{entityId}",
        Need::Reader,
        auditors::list,
    ),
    route("GET", "/api/compliance/audit/logs/patient/{patientId}", Need::Reader, auditors::list),
    route("GET", "/api/compliance/audit/logs/user/{userId}", Need::Reader, auditors::list),
    route(
        "POST",
        "/api/compliance/audit/export",
        Need::Allowed(Permission::Export),
        auditors::export,
    ),
    route("GET", "/api/compliance/audit/anomalies", Need::Reader, auditors::anomalies),
    route("POST", "/api/compliance/audit/anomalies/{id}/review", Need::Reader, auditors::review),
    route("GET", "/api/compliance/audit/statistics", Need::Reader, auditors::statistics),
    route("GET", "/api/compliance/audit/fleet", Need::Reader, auditors::fleet),
    route(
        "GET",
        "/api/compliance/audit/payloads/{sha256}",
        Need::Allowed(Permission::Payloads),
        auditors::payload,
    ),
    route("GET", "/api/compliance/audit/holds", Need::Reader, auditors::holds),
    route("POST", "/api/compliance/audit/holds", Need::Admin, auditors::apply_hold),
    route("POST", "/api/compliance/audit/holds/{id}/release", Need::Admin, auditors::release_hold),
    route("POST", "/api/compliance/audit/closed", Need::Admin, auditors::set_closed),
    route("GET", "/api/session", Need::Nothing, sessions::current),
    Route {
        lane: Lane::Passwords,
        ..route("POST", "/api/session", Need::Nothing, sessions::sign_in)
    },
    route("DELETE", "/api/session", Need::Nothing, sessions::sign_out),
    Route {
        lane: Lane::Passwords,
        ..route("POST", "/api/session/password", Need::Reader, sessions::change_password)
    },
    route("GET", "/api/openapi.json", Need::Nothing, page::openapi),
    Route { lane: Lane::Monitoring, ..route("GET", "/health", Need::Nothing, page::health) },
    Route { lane: Lane::Monitoring, ..route("GET", "/metrics", Need::Nothing, page::metrics) },
];

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::Value;

    use super::*;

    #[test]
    fn openapi_document_has_every_route_and_filter_and_no_other() {
        let document: Value = serde_json::from_str(page::OPENAPI).unwrap();
        let operations =
            document["paths"].as_object().unwrap().iter().flat_map(|(path, methods)| {
                methods.as_object().unwrap().iter().map(move |(method, operation)| {
                    (method.to_uppercase(), &**path, operation["security"] == serde_json::json!([]))
                })
            });
        let routes = ROUTES
            .iter()
            .map(|route| (route.method.to_owned(), route.path, route.need == Need::Nothing));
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
