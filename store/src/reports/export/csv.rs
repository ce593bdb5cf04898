//! CSV that a spreadsheet opens correctly, and in which no cell is a formula.

use std::io::{self, Write};

use csv::{QuoteStyle, Terminator, Writer, WriterBuilder};
use labtap_protocols::audit::shorten;
use labtap_protocols::formats::StoredEvent;

use super::display_text;

/// Excel's limit is 32,767 UTF-16 units.
const MAX_CELL_CHARS: usize = 16_000;

const FIELDS: [&str; 25] = [
    "time",
    "event",
    "severity",
    "activity",
    "table",
    "log_type",
    "mechanism",
    "user_id",
    "entity_type",
    "entity_id",
    "site_id",
    "workstation_id",
    "machine_id",
    "pc_name",
    "ip_address",
    "device_id_type",
    "device_id",
    "app_id",
    "session_id",
    "tx_id",
    "field",
    "previous_value",
    "new_value",
    "reason",
    "id",
];

pub(super) struct CsvWriter<'a>(Writer<&'a mut dyn Write>);

impl<'a> CsvWriter<'a> {
    pub(super) fn new(out: &'a mut dyn Write) -> io::Result<Self> {
        // Without the byte order mark, Excel reads the file in the system's code page.
        out.write_all("\u{feff}".as_bytes())?;
        let mut writer = WriterBuilder::new()
            .terminator(Terminator::CRLF)
            .quote_style(QuoteStyle::Always)
            .from_writer(out);
        writer.write_record(FIELDS.into_iter().chain([
            "sample_ids",
            "patient_refs",
            "context",
            "payload_sha256",
            "stream",
            "seq",
            "hash",
        ]))?;
        Ok(Self(writer))
    }

    pub(super) fn add(&mut self, event: &StoredEvent) -> io::Result<()> {
        let lists = ["sample_ids", "patient_refs"]
            .map(|key| event.list(key).collect::<Vec<_>>().join(" | "));
        let nested = [event.field("context"), &event.field("payload")["sha256"]].map(display_text);
        let texts = FIELDS
            .into_iter()
            .map(|field| display_text(event.field(field)))
            .chain(lists)
            .chain(nested);
        let position = [
            event.head.stream.to_string(),
            event.head.seq.to_string(),
            event.head.hash.to_string(),
        ];
        let written = self.0.write_record(texts.map(|text| escape_cell(&text)).chain(position));
        written.map_err(|error| match error.into_kind() {
            csv::ErrorKind::Io(error) => error,
            _ => io::Error::other("a row has the wrong length"),
        })
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Puts an apostrophe before text that a spreadsheet would run as a formula, and before an id that
/// it would change by reading it as a number.
fn escape_cell(text: &str) -> String {
    let text = shorten(text, MAX_CELL_CHARS).replace(char::is_control, " ");
    let is_formula = |text: &str| {
        text.trim_start_matches(|c: char| c.is_whitespace() || c == '"')
            .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
    };
    let is_number = text.starts_with(|c: char| c.is_ascii_digit()) && text.parse::<f64>().is_ok();
    let loses_digits = is_number
        && (text.len() > 11 || text.parse::<f64>().is_ok_and(|number| number.to_string() != text));
    // In locales whose list separator is a semicolon, Excel starts a new cell at each semicolon,
    // even inside quotes.
    let guarded = |part: &str| {
        if is_formula(part) || loses_digits { format!("'{part}") } else { part.into() }
    };
    text.split(';').map(guarded).collect::<Vec<_>>().join(";")
}

#[cfg(test)]
mod tests {
    #[test]
    fn formulas_and_ids_that_look_like_numbers_become_text() {
        for (text, cell) in [
            ("=1+1", "'=1+1"),
            ("\t@SUM(A1)", "' @SUM(A1)"),
            ("a;-2", "a;'-2"),
            ("007", "'007"),
            ("12E3", "'12E3"),
            ("123456789012", "'123456789012"),
            ("1042", "1042"),
            ("S-1=2", "S-1=2"),
        ] {
            assert_eq!(crate::reports::export::csv::escape_cell(text), cell);
        }
    }
}
