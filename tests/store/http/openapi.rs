//! Compares the published API description with the real reply of each operation.

use serde_json::{Value, json};

use crate::support::{Chain, Store, sha256};

/// Checks a reply against a schema. The reply must not have a field that the schema lacks.
fn check(document: &Value, schema: &Value, value: &Value) -> Result<(), String> {
    if let Some(name) = schema["$ref"].as_str() {
        return check(document, document.pointer(&name[1..]).unwrap(), value);
    } else if let Some(choices) = schema["anyOf"].as_array() {
        return choices
            .iter()
            .map(|choice| check(document, choice, value))
            .reduce(Result::or)
            .unwrap();
    }
    let kinds: &[&str] = match value {
        Value::Null => &["null"],
        Value::Bool(_) => &["boolean"],
        Value::Number(number) if number.is_f64() => &["number"],
        Value::Number(_) => &["number", "integer"],
        Value::String(_) => &["string"],
        Value::Array(_) => &["array"],
        Value::Object(_) => &["object"],
    };
    let is_kind = schema["type"].is_null()
        || kinds.iter().any(|kind| schema["type"].to_string().contains(kind));
    let is_listed = schema["enum"].as_array().is_none_or(|listed| listed.contains(value));
    let mut required = schema["required"].as_array().into_iter().flatten();
    if !is_kind
        || !is_listed
        || value.is_object() && required.any(|key| value.get(key.as_str().unwrap()).is_none())
    {
        return Err(format!("{value} is not {schema}"));
    }
    value
        .as_array()
        .into_iter()
        .flatten()
        .try_for_each(|item| check(document, &schema["items"], item))?;
    value.as_object().into_iter().flatten().try_for_each(|(key, field)| match schema["properties"]
        .get(key)
        .or(schema.get("additionalProperties"))
    {
        Some(inner) => check(document, inner, field),
        None if schema["properties"].is_null() => Ok(()),
        None => Err(format!("{key} is not in the document")),
    })
}

#[test]
fn every_operation_answers_as_the_document_says() {
    let store = Store::on(crate::support::Engine::Sqlite, "[anomalies]\ncheck_every = \"50ms\"");
    let failure = json!({ "id": "one", "event": "AUDIT_WRITE_FAILED", "severity": "CRITICAL", "field": "f", "new_value": 1 });
    let chain = store.deliver([failure]);
    store.wait_for_anomaly("write_failure");
    store.call_with(store.admin(), "POST holds", &json!({ "reason": "r" })).ok();
    let password = store
        .run(&["user", "add", "--name", "ada", "--role", "admin", "--allow", "payloads"])
        .ok()
        .stdout;
    let person = json!({ "name": "ada", "password": password.trim() });
    let cookie = format!(
        "Cookie: {}",
        store
            .call("", "POST /api/session", &person)
            .header("set-cookie")
            .unwrap()
            .split(';')
            .next()
            .unwrap()
    );
    let code: labtap_protocols::delivery::enrolment::EnrolmentCode =
        store.run(&["invite", "--url", "https://audit.example"]).ok().stdout.parse().unwrap();

    let document = store.call("", "GET /api/openapi.json", &Value::Null).ok().json();
    let paths = document["paths"].as_object().unwrap().iter();
    let mut operations: Vec<_> = paths
        .flat_map(|(path, methods)| {
            methods
                .as_object()
                .unwrap()
                .iter()
                .map(move |(method, operation)| (path, method, operation))
        })
        .collect();
    operations.sort_by_key(|(.., operation)| operation["operationId"] == "signOut");
    for (path, method, operation) in operations {
        let (name, mut path) = (operation["operationId"].as_str().unwrap(), path.clone());
        let (fingerprint, unknown) = (code.fingerprint.unwrap().to_string(), sha256(""));
        let id = if name == "getEvent" { "one" } else { "1" };
        for (part, value) in [
            ("id", id),
            ("entityType", "instrument"),
            ("entityId", "chem-1"),
            ("patientId", "P"),
            ("userId", "SYSTEM"),
            ("fingerprint", &fingerprint),
            ("sha256", &unknown),
        ] {
            path = path.replace(&format!("{{{part}}}"), value);
        }
        let body = match name {
            "deliverEvents" => serde_json::from_str(&Chain::new().add(json!({}))).unwrap(),
            "sendHeartbeat" => {
                json!({ "stream": chain.stream, "links": [{ "id": "a", "last_heard_seconds": 1 }] })
            }
            "enroll" => {
                json!({ "secret": hex::encode(code.secret), "site": "S", "workstation": "W" })
            }
            "reviewAnomaly" | "applyHold" | "releaseHold" => json!({ "reason": "r" }),
            "setClosed" => json!({ "kind": "sample", "id": "S", "reason": "r" }),
            "signIn" => person.clone(),
            "changePassword" => json!({ "current": password.trim(), "password": password.trim() }),
            _ => Value::Null,
        };
        let credential = if path.starts_with("/v1/") {
            format!("Authorization: Bearer {}", store.token)
        } else {
            cookie.clone()
        };
        let query = if name == "listUserEvents" { "?groupByTxId=true" } else { "" };
        let reply =
            store.call(&credential, &format!("{} {path}{query}", method.to_uppercase()), &body);
        assert_eq!(
            reply.status(),
            if name == "getPayload" { 404 } else { 200 },
            "{name}: {}",
            reply.text()
        );
        let response = if reply.status() == 200 {
            &operation["responses"]["200"]
        } else {
            &document["components"]["responses"]["Refusal"]
        };
        let kind = reply.header("content-type").unwrap().split(';').next().unwrap();
        let schema = &response["content"]
            .get(kind)
            .unwrap_or_else(|| panic!("{name} gives {kind}"))["schema"];
        if kind == "application/json" {
            check(&document, schema, &reply.json())
                .unwrap_or_else(|problem| panic!("{name}: {problem}"));
        }
    }
    assert!(
        check(
            &document,
            &document["components"]["schemas"]["Session"],
            &json!({ "user": { "name": 1 } })
        )
        .is_err()
    );
}
