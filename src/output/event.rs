//! An event as one row of a table.

use serde_json::Value;

use super::text::{counted, printable};

pub(crate) const EVENT_HEADING: &str =
    "   SEQ  TIME (UTC)           EVENT                          ENTITY          DETAIL";

/// One row under [`EVENT_HEADING`].
pub(crate) fn event_row(event: &Value) -> String {
    let time: String = value_text(&event["time"]).replace('T', " ").chars().take(19).collect();
    let seq = value_text(&event["seq"]);
    let code = value_text(&event["event"]);
    let entity = value_text(&event["entity_id"]);
    let entity = labtap_protocols::audit::shorten(&entity, 24);
    printable(format!("{seq:>6}  {time:19}  {code:29}  {entity:14}  {}", detail(event)).trim_end())
}

fn detail(event: &Value) -> String {
    let context = &event["context"];
    let labelled = |label: &str, value: &Value| {
        Some(value_text(value)).filter(|text| !text.is_empty()).map(|text| format!("{label}{text}"))
    };
    let changed: Vec<Value> = context["diff"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|change| change["field"].clone())
        .collect();
    let parts = [
        labelled("", &context["protocol"]).map(|protocol| {
            format!("{protocol} {}", value_text(&context["message_type"])).trim_end().into()
        }),
        labelled("", &context["format"]),
        context["label_count"].as_u64().map(|count| counted(count, "label")),
        context["pages"].as_u64().map(|count| counted(count, "page")),
        labelled("", &context["printer"]),
        labelled("", &context["program"]),
        labelled("", &context["name"]),
        labelled("sha256 ", &context["sha256"]).map(|hash| hash.chars().take(19).collect()),
        labelled("", &context["error_message"])
            .map(|message| labtap_protocols::audit::shorten(&message, 100).into()),
        labelled("sample ", &context["sample_ids"]),
        context["test_count"]
            .as_u64()
            .filter(|count| *count > 0)
            .map(|count| counted(count, "test")),
        labelled("", &context["reply_code"])
            .map(|code| format!("{code} in {} ms", value_text(&context["reply_ms"]))),
        labelled("flags ", &context["flags"]),
        labelled("codes ", &context["error_codes"]),
        labelled("changed ", &changed.into()),
        labelled("", &context["side"]).filter(|side| side != "link").map(|side| side + " side"),
        labelled("", &context["peer"]),
        labelled("version ", &context["version"]),
        labelled("by ", &event["user_id"]).filter(|_| event["mechanism"] == "MANUAL"),
        context.get("repeat_of").map(|_| "a repeat".into()),
        labelled("", &event["reason"]),
        context["count"].as_u64().filter(|count| *count > 1).map(|count| format!("{count} times")),
    ];
    parts.into_iter().flatten().collect::<Vec<String>>().join("; ")
}

/// A JSON value as text, without quotes. For a list, only the first three items are shown.
fn value_text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => {
            let more = (items.len() > 3).then(|| format!(" and {} more", items.len() - 3));
            items.iter().take(3).map(value_text).collect::<Vec<_>>().join(", ")
                + &more.unwrap_or_default()
        }
        other => other.to_string(),
    }
}
