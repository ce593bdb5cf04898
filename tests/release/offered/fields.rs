//! Turns a reply or an event into lines, one for each field with its type.

use serde_json::Value;

use super::Names;
use crate::support::http::Message;

/// Gives lines such as `PLACE .links[].id string`.
pub(super) fn of_json(place: &str, value: &Value) -> Names {
    let mut names = Names::new();
    collect(&format!("{place} "), value, &mut names);
    names
}

/// The reply's media type and its fields, columns or metrics, under its request and its status.
pub(super) fn of_reply(request: &str, reply: &Message) -> Names {
    let place = format!("{request} {}", reply.status());
    let media_type = reply.header("content-type").unwrap_or("-").split(';').next().unwrap();
    let mut names = match media_type {
        "application/json" => of_json(&place, &reply.json()),
        "text/plain" => reply.text().lines().flat_map(|line| of_metric(&place, line)).collect(),
        "text/csv" => {
            let text = reply.text();
            let columns = text.trim_start_matches('\u{feff}').lines().next().unwrap().split(',');
            columns.map(|column| format!("{place} column {column}")).collect()
        }
        _ if media_type.ends_with("ndjson") => {
            let lines = crate::support::parse_lines(&reply.text());
            lines.iter().flat_map(|line| of_json(&place, line)).collect()
        }
        _ => Names::new(),
    };
    names.insert(format!("{place} {media_type}"));
    names
}

/// Whether `offered` has a listed line. A field that was null in the release may have any type now.
pub(super) fn has(offered: &Names, line: &str) -> bool {
    match line.strip_suffix(" null") {
        Some(field) => offered.iter().any(|name| name.rsplit_once(' ').unwrap().0 == field),
        None => offered.contains(line),
    }
}

fn collect(path: &str, value: &Value, names: &mut Names) {
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(items) => {
            items.iter().for_each(|item| collect(&format!("{path}[]"), item, names));
            "array"
        }
        Value::Object(fields) => {
            fields.iter().for_each(|(key, field)| collect(&format!("{path}.{key}"), field, names));
            "object"
        }
    };
    // The value as a whole is no field.
    if !path.ends_with(' ') {
        names.insert(format!("{path} {kind}"));
    }
}

/// A metric's name with its type, or with each of its labels.
fn of_metric(place: &str, line: &str) -> Vec<String> {
    if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
        return vec![format!("{place} {name_and_type}")];
    }
    let Some((name, labels)) = line.split_once('{').filter(|_| !line.starts_with('#')) else {
        return Vec::new();
    };
    let labels = labels.split("\",").filter_map(|label| label.split_once('='));
    labels.map(|(label, _)| format!("{place} {name} label {label}")).collect()
}
