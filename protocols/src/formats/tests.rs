use jiff::Timestamp;
use serde_json::{Value, json};
use uuid::Uuid;

use super::syslog::SyslogFormat;
use super::*;
use crate::audit::Hash;

fn stored(mut fields: Value) -> StoredEvent {
    fields["stream"] = json!(Uuid::max());
    fields["seq"] = json!(7);
    fields["prev"] = json!(Hash::ZERO);
    StoredEvent::all(fields.to_string().as_bytes(), Timestamp::UNIX_EPOCH).remove(0)
}

/// An event with very long texts, full of characters that are hard to encode.
fn awkward() -> StoredEvent {
    let text = "\0<\"&😀".repeat(300);
    let keys = [
        "event",
        "user_id",
        "entity_type",
        "entity_id",
        "site_id",
        "workstation_id",
        "pc_name",
        "device_id",
        "app_id",
        "ip_address",
        "reason",
        "tx_id",
        "field",
    ];
    let mut fields: Value = keys.into_iter().map(|key| (key, &*text)).collect();
    fields["new_value"] = "é".repeat(40_000).into();
    fields["activity"] = "EXPORT".into();
    fields["context"] = json!({
        "deep": (0..60).fold(json!(1), |inner, _| json!([inner])),
        "sample_ids": vec![&text; 8],
        "patient_refs": ["pt_1", "pt_2"],
    });
    stored(fields)
}

fn cell<'a>(row: &'a MirrorRow, column: &str) -> &'a str {
    row.cells.iter().find(|(name, _)| *name == column).unwrap().1.as_deref().unwrap()
}

#[test]
fn value_that_does_not_fit_its_column_is_cut_and_marked() {
    let row = clqms::row(&awkward(), ColumnCharset::BasicPlane);
    assert_eq!(cell(&row, "SiteID"), "?<\"&?".repeat(6)[..29].to_owned() + "...");
    assert!((65_000..=65_535).contains(&cell(&row, "FldValueNew").len()));
    assert!(cell(&row, "Context").len() <= 16_000);
    let context: Value = serde_json::from_str(cell(&row, "Context")).unwrap();
    for column in ["time", "SiteID", "FldValueNew", "Context"] {
        assert!(
            context["labtap"]["truncated"].as_array().unwrap().contains(&column.into()),
            "{column}"
        );
    }
}

#[test]
fn sound_event_is_not_marked_and_gets_its_familys_keys() {
    let event = stored(
        json!({ "time": "2026-01-02T03:04:05.678Z", "event": "QC_RECORDED", "table": "logorder", "entity_id": "chem-1", "tx_id": "T" }),
    );
    let row = clqms::json(&event);
    assert_eq!(
        (&row["table"], &row["LogDate"]),
        (&json!("logorder"), &json!("2026-01-02 03:04:05.678"))
    );
    assert_eq!(
        (&row["Context"]["instrument_id"], &row["Context"]["qc_run_id"]),
        (&json!("chem-1"), &json!("T"))
    );
    assert_eq!(row["Context"]["labtap"], event.identity_json());
}

#[test]
fn syslog_messages_keep_to_the_limit_and_atna_names_one_patient_in_each() {
    for (format, count) in [(SyslogFormat::Json, 1), (SyslogFormat::Atna, 2)] {
        let frames = String::from_utf8(syslog::frames(&awkward(), format, 4096)).unwrap();
        let mut rest = &*frames;
        let mut bodies = Vec::new();
        while let Some((length, after)) = rest.split_once(' ') {
            let message;
            (message, rest) = after.split_at(length.parse().unwrap());
            assert!(message.len() <= 4096 && message.contains("truncated"), "{}", message.len());
            bodies.push(message);
        }
        assert_eq!(bodies.len(), count);
        for (body, patient) in
            bodies.iter().zip(["pt_1", "pt_2"]).filter(|_| format == SyslogFormat::Atna)
        {
            roxmltree::Document::parse(&body[body.find("<?xml").unwrap()..]).unwrap();
            assert!(body.contains(patient) && body.matches("pt_").count() == 1);
        }
    }
}

#[test]
fn otlp_reply_is_read_in_each_of_its_forms() {
    for (body, rejected) in [
        ("", Some(0)),
        (r#"{"partialSuccess":null}"#, Some(0)),
        (r#"{"partialSuccess":{"errorMessage":"a warning"}}"#, Some(0)),
        (r#"{"partialSuccess":{"rejectedLogRecords":"2"}}"#, Some(2)),
        (r#"{"partialSuccess":{"rejectedLogRecords":1}}"#, Some(1)),
        ("<html>Sign in</html>", None),
    ] {
        assert_eq!(otlp::rejected(body.as_bytes()), rejected, "{body}");
    }
}

#[test]
fn lims_uuids_never_change() {
    let event = stored(
        json!({ "user_id": "SYSTEM", "site_id": "S", "entity_type": "instrument", "entity_id": "chem-1" }),
    );
    let row = lims::row(&event, ColumnCharset::Unicode);
    assert_eq!(
        [cell(&row, "actorId"), cell(&row, "recordId")],
        ["8608a362-9feb-51b2-907f-3cfd3d569d3e", "902bbbf3-9cd9-58e7-976e-aa9aeac42ad4"]
    );
}
