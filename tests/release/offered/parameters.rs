//! The parameters of the store's audit routes, and their listed values.
//!
//! The store's OpenAPI document names them. One counts as offered only if the store then accepts it.

use std::path::Path;

use serde_json::{Value, json};

use super::Names;
use super::store_replies::Survey;

const LOGS: &str = "/api/compliance/audit/logs";

/// Other names for the filters, which the document does not list.
const ALIASES: &str =
    "site machine device sample patient entityId userId activity from to sample_id";

pub(super) fn ask(binary: &Path) -> Names {
    let survey = Survey::start(binary, "");
    let call = |request: &str, body: &Value| survey.store.call_with(&survey.token, request, body);
    let document = call("GET /api/openapi.json", &Value::Null).ok().json();
    let cursor = call("GET logs?perPage=1", &Value::Null).ok().json()["nextCursor"].take();
    let example = |name: &str| match name {
        "cursor" => cursor.as_str().unwrap(),
        "fromDate" | "toDate" | "from" | "to" => "2026-03-25",
        "activity" => "READ",
        "reopen" => "false",
        _ => "1",
    };
    let accepts = |method: &str, path: &str, name: &str, value: &str| {
        let request = format!("{method} {}", Survey::fill(path));
        let reply = if method == "GET" {
            call(&format!("{request}?{name}={value}"), &Value::Null)
        } else {
            let mut body = required_body(path);
            body[name] = value.into();
            call(&request, &body)
        };
        reply.status() == 200
    };

    let mut names = Names::new();
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let method = method.to_uppercase();
            // The other routes take a body that `store_replies` sends whole.
            if !path.starts_with("/api/compliance/") || path.contains("{id}/") {
                continue;
            }
            for (name, schema) in parameters(&document, operation) {
                let listed = schema["enum"].as_array().into_iter().flatten();
                let mut values: Vec<_> = listed.filter_map(Value::as_str).collect();
                let first = values.first().copied().unwrap_or_else(|| example(name));
                if accepts(&method, path, name, first) {
                    names.insert(format!("{method} {path} {name}"));
                }
                // A filter has the same values on each route, so they are tried on one.
                let is_filter =
                    document["components"]["schemas"]["Filters"]["properties"][name].is_object();
                values.retain(|value| {
                    (path == LOGS || !is_filter) && accepts(&method, path, name, value)
                });
                names.extend(values.iter().map(|value| format!("{method} {path} {name}={value}")));
            }
        }
    }
    let aliases = ALIASES.split(' ').filter(|name| accepts("GET", LOGS, name, example(name)));
    names.extend(aliases.map(|name| format!("GET {LOGS} {name}")));
    // Acceptance proves something only while an unknown parameter is refused.
    assert!(!accepts("GET", LOGS, "unknown", "1"));
    names
}

fn required_body(path: &str) -> Value {
    match path.rsplit('/').next() {
        // A record can be closed only once.
        Some("closed") => {
            json!({ "kind": "sample", "id": fastrand::u64(..).to_string(), "reason": "a check" })
        }
        Some("holds") => json!({ "reason": "a check" }),
        _ => json!({}),
    }
}

/// The name and schema of each parameter of an operation, in its query or its body.
fn parameters<'a>(document: &'a Value, operation: &'a Value) -> Vec<(&'a str, &'a Value)> {
    let body = &operation["requestBody"]["content"]["application/json"]["schema"];
    let mut found = properties(document, body);
    for parameter in operation["parameters"].as_array().into_iter().flatten() {
        let parameter = resolve(document, parameter);
        let schema = resolve(document, &parameter["schema"]);
        if schema["type"] == "object" {
            found.extend(properties(document, schema));
        } else if parameter["in"] == "query" {
            found.push((parameter["name"].as_str().unwrap(), schema));
        }
    }
    found
}

fn properties<'a>(document: &'a Value, schema: &'a Value) -> Vec<(&'a str, &'a Value)> {
    let schema = resolve(document, schema);
    let own = schema["properties"].as_object().into_iter().flatten();
    let parts = schema["allOf"].as_array().into_iter().flatten();
    own.map(|(name, schema)| (name.as_str(), resolve(document, schema)))
        .chain(parts.flat_map(|part| properties(document, part)))
        .collect()
}

fn resolve<'a>(document: &'a Value, value: &'a Value) -> &'a Value {
    value["$ref"].as_str().map_or(value, |pointer| document.pointer(&pointer[1..]).unwrap())
}
