//! Exports. Memory use does not grow with their size, and no transaction is open while they write.

mod csv;
mod pdf;

use std::io::{self, Write};
use std::str::FromStr;

use jiff::Timestamp;
use labtap_protocols::audit::{Draft, EventCode, Hash, Seq, Severity};
use labtap_protocols::formats::{StoredEvent, audit_entry, clqms, fhir};
use serde_json::Value;
use uuid::Uuid;

use crate::database::streams::{PAGE_BYTES, Stream};
use crate::database::time::{now, timestamp};
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::{Actor, Job};
use crate::proof::{BUNDLE_FORMAT, LineHasher, Manifest, Signer};
use crate::search::query::QueryRange;
use crate::search::{Filter, Parameters, query};

const PAGE_EVENTS: usize = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExportFormat {
    Jsonl,
    Csv,
    Pdf,
    Bundle,
    Fhir,
    Clqms,
    AuditEntry,
}

/// Each format's name, file ending and media type.
pub(crate) const FORMATS: [(ExportFormat, &str, &str, &str); 7] = [
    (ExportFormat::Jsonl, "jsonl", "jsonl", "application/x-ndjson"),
    (ExportFormat::Csv, "csv", "csv", "text/csv; charset=utf-8"),
    (ExportFormat::Pdf, "pdf", "pdf", "application/pdf"),
    (ExportFormat::Bundle, "bundle", "bundle", "application/x-ndjson"),
    (ExportFormat::Fhir, "fhir", "fhir.ndjson", "application/fhir+ndjson"),
    (ExportFormat::Clqms, "clqms", "clqms.jsonl", "application/x-ndjson"),
    (ExportFormat::AuditEntry, "audit-entry", "entries.jsonl", "application/x-ndjson"),
];

/// An export whose start has been recorded as an event.
pub(crate) struct Export {
    format: ExportFormat,
    filter: Filter,
    actor: Actor,
    id: String,
    /// The streams as they were before the export started. Later events are left out.
    streams: Vec<Stream>,
    signer: Option<Signer>,
}

enum ExportItem<'a> {
    Event(&'a StoredEvent),
    /// An event's exact line, or a purged one's placeholder.
    Line(&'a [u8]),
}

type ItemSink<'a> = dyn FnMut(ExportItem<'_>) -> io::Result<()> + 'a;

impl Store {
    /// `filters` are the parameters that the event list takes. `progress` gets the number of events
    /// written so far, and the total, which is 0 if unknown.
    pub fn export(
        &self,
        actor: &Actor,
        format: ExportFormat,
        filters: Vec<(String, String)>,
        out: &mut dyn Write,
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<(), Error> {
        self.begin_export(actor, format, Parameters(filters))?.write(self, out, progress)
    }

    /// Writes the exact line of every event. This is not recorded as an event.
    pub fn write_chains(&self, out: &mut dyn Write) -> Result<(), Error> {
        self.each_in_chains(&self.database.read(Stream::all)?, true, &mut |item| {
            write_line(out, item.line())
        })
    }

    pub(crate) fn begin_export(
        &self,
        actor: &Actor,
        format: ExportFormat,
        mut parameters: Parameters,
    ) -> Result<Export, Error> {
        let (filter, streams) = self
            .database
            .read(|sql| Ok((self.filter(sql, &mut parameters)?, Stream::all(sql)?)))?;
        parameters.finish()?;
        let signer = (format == ExportFormat::Bundle).then(|| self.signer()).transpose()?;
        let export = Export {
            format,
            filter,
            actor: actor.in_job(Job::Export),
            id: Uuid::now_v7().to_string(),
            streams,
            signer,
        };
        export
            .record(self, export.filter.add_to_event(Draft::new(EventCode::EXPORT_JOB_STARTED)), 0)
            .map(|()| export)
    }

    /// Goes through the events stream by stream. With `is_exact`, gives exact lines, and a
    /// placeholder for each purged event. Otherwise gives parsed events, and leaves purged ones
    /// out.
    fn each_in_chains(
        &self,
        streams: &[Stream],
        is_exact: bool,
        sink: &mut ItemSink<'_>,
    ) -> Result<(), Error> {
        for stream in streams {
            let mut seq = Seq(0);
            let mut after = Hash::ZERO;
            while let page = self.database.read(|sql| stream.page(sql, seq, PAGE_EVENTS))?
                && !page.is_empty()
            {
                for row in page {
                    let placeholder = row.placeholder(after).filter(|_| is_exact);
                    seq = row.head.seq;
                    after = row.head.hash;
                    match row.line {
                        Ok(line) if is_exact => sink(ExportItem::Line(&line)),
                        Ok(line) => sink(ExportItem::Event(&StoredEvent::new(
                            line,
                            row.head,
                            timestamp(row.received),
                        ))),
                        Err(_) => placeholder
                            .map_or(Ok(()), |purged| sink(ExportItem::Line(&purged.line()))),
                    }
                    .map_err(Error::Output)?;
                }
            }
        }
        Ok(())
    }
}

impl Export {
    pub(crate) fn file_name(&self) -> String {
        format!(
            "labtap-{}.{}",
            timestamp(now()).strftime("%Y%m%dT%H%M%SZ"),
            self.format.file_ending()
        )
    }

    pub(crate) fn media_type(&self) -> &'static str {
        self.format.media_type()
    }

    /// Writes the export. Its end is recorded as an event before the last bytes are flushed,
    /// whether it succeeded or failed.
    pub(crate) fn write(
        &self,
        store: &Store,
        out: &mut dyn Write,
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<(), Error> {
        let total = if self.filter.is_empty() {
            self.streams.iter().map(|stream| stream.head.seq.0).sum()
        } else {
            0
        };
        let mut count = 0;
        let written = self.write_as(out, |sink| {
            self.each(store, &mut |item| {
                count += 1;
                progress(count, total);
                sink(item)
            })
        });
        let finished = Draft::new(EventCode::EXPORT_JOB_FINISHED).with("success_count", count);
        let finished = match &written {
            Ok(()) => finished.with("failure_count", 0),
            Err(error) => finished
                .with("failure_count", 1)
                .because(error.to_string())
                .severity(Severity::Warning),
        };
        let recorded = self.record(store, finished, count);
        written.and(recorded).and_then(|()| out.flush().map_err(Error::Output))
    }

    fn write_as(
        &self,
        out: &mut dyn Write,
        each: impl FnOnce(&mut ItemSink<'_>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let convert: fn(&StoredEvent) -> Value = match (self.format, &self.signer) {
            (ExportFormat::Fhir, _) => fhir::audit_event,
            (ExportFormat::Clqms, _) => clqms::json,
            (ExportFormat::AuditEntry, _) => audit_entry::audit_entry,
            (ExportFormat::Csv, _) => {
                let mut sheet = csv::CsvWriter::new(out).map_err(Error::Output)?;
                each(&mut |item| item.with_event(|event| sheet.add(event)))?;
                return sheet.finish().map_err(Error::Output);
            }
            (ExportFormat::Pdf, _) => {
                let mut report =
                    pdf::PdfWriter::new(out, self.actor.name(), &self.filter.describe())
                        .map_err(Error::Output)?;
                each(&mut |item| item.with_event(|event| report.add(event)))?;
                return report.finish().map_err(Error::Output);
            }
            (ExportFormat::Jsonl | ExportFormat::Bundle, None) => {
                return each(&mut |item| write_line(out, item.line()));
            }
            (ExportFormat::Jsonl | ExportFormat::Bundle, Some(signer)) => {
                let mut hasher = LineHasher::default();
                Manifest::write_bundle_header(out).map_err(Error::Output)?;
                each(&mut |item| write_line(out, item.line()).map(|()| hasher.add(item.line())))?;
                let manifest = Manifest {
                    time: Timestamp::now(),
                    made_by: self.actor.name().into(),
                    filters: self.filter.describe(),
                    record_count: hasher.lines,
                    sha256: hasher.hash(),
                    files: Vec::new(),
                };
                return out
                    .write_all(&signer.document(BUNDLE_FORMAT, &manifest))
                    .map_err(Error::Output);
            }
        };
        each(&mut |item| {
            item.with_event(|event| write_line(out, convert(event).to_string().as_bytes()))
        })
    }

    /// An export of the whole store goes stream by stream, so that its chains can be checked. A
    /// filtered export, a CSV and a PDF go in order of time.
    fn each(&self, store: &Store, sink: &mut ItemSink<'_>) -> Result<(), Error> {
        if self.filter.is_empty() && ![ExportFormat::Csv, ExportFormat::Pdf].contains(&self.format)
        {
            return store.each_in_chains(
                &self.streams,
                [ExportFormat::Jsonl, ExportFormat::Bundle].contains(&self.format),
                sink,
            );
        }
        let heads: std::collections::HashMap<_, _> =
            self.streams.iter().map(|stream| (stream.head.stream, stream.head.seq)).collect();
        let mut range =
            QueryRange { is_ascending: true, after: None, offset: 0, limit: PAGE_EVENTS as i64 };
        loop {
            let page = store
                .database
                .read(|sql| query::find(sql, &self.filter, range, Some(PAGE_BYTES)))?;
            let Some(last) = page.last() else { return Ok(()) };
            range.after = Some(last.token);
            let mut events = page
                .iter()
                .map(|found| &found.event)
                .filter(|event| heads.get(&event.head.stream) >= Some(&event.head.seq));
            events.try_for_each(|event| sink(ExportItem::Event(event))).map_err(Error::Output)?;
        }
    }

    fn record(&self, store: &Store, draft: Draft, count: u64) -> Result<(), Error> {
        let draft = draft
            .with("job_name", Job::Export.as_str())
            .with("batch_id", &*self.id)
            .with("record_count", count);
        let draft =
            Draft { tx_id: Some(self.id.clone()), ..draft.with("format", self.format.name()) };
        store.record(&self.actor, ("audit_log", "events"), draft)
    }
}

impl ExportItem<'_> {
    fn line(&self) -> &[u8] {
        match self {
            Self::Event(event) => &event.line,
            Self::Line(line) => line,
        }
    }

    fn with_event(self, sink: impl FnOnce(&StoredEvent) -> io::Result<()>) -> io::Result<()> {
        if let Self::Event(event) = self { sink(event) } else { Ok(()) }
    }
}

fn write_line(out: &mut dyn Write, line: &[u8]) -> io::Result<()> {
    out.write_all(line).and_then(|()| out.write_all(b"\n"))
}

/// A value as a person should see it: text without quotes, and an empty string for null.
fn display_text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

impl ExportFormat {
    fn name(self) -> &'static str {
        let (_, name, ..) = FORMATS[self as usize];
        name
    }

    fn file_ending(self) -> &'static str {
        let (_, _, file_ending, _) = FORMATS[self as usize];
        file_ending
    }

    fn media_type(self) -> &'static str {
        let (.., media_type) = FORMATS[self as usize];
        media_type
    }
}

impl FromStr for ExportFormat {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let known = FORMATS.iter().find(|(_, name, ..)| name.eq_ignore_ascii_case(text));
        known.map(|(format, ..)| *format).ok_or_else(|| {
            format!("expected one of {}", FORMATS.map(|(_, name, ..)| name).join(", "))
        })
    }
}
