//! Text for a terminal.

use std::io::{self, Write};

use jiff::Timestamp;
use labtap_protocols::audit::Verifier;
use serde_json::Value;

pub(crate) const EVENT_HEADING: &str =
    "   SEQ  TIME (UTC)           EVENT                          ENTITY          DETAIL";

/// Text that cannot move the cursor, recolour the screen or reorder its line.
pub(crate) fn printable(text: &str) -> String {
    let is_harmful =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars()
        .map(|c| if is_harmful(c) { c.escape_default().to_string() } else { c.into() })
        .collect()
}

/// One row under [`EVENT_HEADING`].
pub(crate) fn event_row(event: &Value) -> String {
    let time: String = text(&event["time"]).replace('T', " ").chars().take(19).collect();
    let (seq, code, entity) =
        (text(&event["seq"]), text(&event["event"]), text(&event["entity_id"]));
    let entity = labtap_protocols::audit::shorten(&entity, 24);
    printable(format!("{seq:>6}  {time:19}  {code:29}  {entity:14}  {}", detail(event)).trim_end())
}

fn detail(event: &Value) -> String {
    let context = &event["context"];
    let labelled = |label: &str, value: &Value| {
        Some(text(value)).filter(|text| !text.is_empty()).map(|text| format!("{label}{text}"))
    };
    let changed: Vec<Value> = context["diff"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|change| change["field"].clone())
        .collect();
    let parts = [
        labelled("", &context["protocol"]).map(|protocol| {
            format!("{protocol} {}", text(&context["message_type"])).trim_end().into()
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
            .map(|code| format!("{code} in {} ms", text(&context["reply_ms"]))),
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

/// A value without its quotes. Of a list, the first few items.
fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => {
            let more = (items.len() > 3).then(|| format!(" and {} more", items.len() - 3));
            items.iter().take(3).map(text).collect::<Vec<_>>().join(", ")
                + &more.unwrap_or_default()
        }
        other => other.to_string(),
    }
}

pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Columns as wide as their widest cell. The first row is the heading.
pub(crate) fn table<const N: usize>(out: &mut impl Write, rows: &[[String; N]]) -> io::Result<()> {
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    for row in rows {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        writeln!(out, "{}", printable(cells.join("  ").trim_end()))?;
    }
    Ok(())
}

/// What a check that found no break has covered.
pub(crate) fn verified(out: &mut impl Write, verifier: &Verifier) -> io::Result<()> {
    for (range, head) in verifier.streams() {
        writeln!(
            out,
            "stream {}: seq {} to {}, head {}",
            head.stream,
            range.start(),
            range.end(),
            head.hash
        )?;
    }
    let (events, streams) =
        (counted(verifier.events(), "event"), counted(verifier.streams().count() as u64, "stream"));
    if verifier.purged() > 0 {
        writeln!(
            out,
            "purged, and known by place and hash alone: {}",
            counted(verifier.purged(), "event")
        )?;
    }
    writeln!(out, "ok: {events} in {streams}, every chain intact")
}

pub(crate) fn ago(time: Option<Timestamp>) -> String {
    let seconds =
        |time| u64::try_from(Timestamp::now().duration_since(time).as_secs()).unwrap_or(0);
    time.map_or("-".into(), |time| format!("{} ago", length(seconds(time))))
}

pub(crate) fn length(seconds: u64) -> String {
    match seconds {
        0..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}
