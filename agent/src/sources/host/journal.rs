//! Reads the systemd journal through `journalctl`, so that the agent need not link to libsystemd.

use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use labtap_protocols::audit::{Draft, EventCode};
use labtap_protocols::workstation::host::{RecordFilter, unix};
use serde_json::Value;

use crate::links::LinkError;
use crate::sources::SourceContext;
use crate::sources::poller::{PollResult, Poller};

const NOTE: &str = "host.journal";
const BATCH: usize = 500;
const MAX_OUTPUT_BYTES: u64 = 16 << 20;

/// The auth and authpriv facilities, the kernel, and systemd-coredump's report.
const MATCHES: [&str; 6] = [
    "SYSLOG_FACILITY=4",
    "SYSLOG_FACILITY=10",
    "+",
    "_TRANSPORT=kernel",
    "+",
    "MESSAGE_ID=fc2e22bc6ee647b6b90729ab34a250b1",
];

const FIELDS: &str =
    "--output-fields=MESSAGE,SYSLOG_IDENTIFIER,_UID,_TRANSPORT,COREDUMP_COMM,COREDUMP_SIGNAL_NAME";

pub(super) struct JournalPoller {
    folder: Option<PathBuf>,
    wanted: RecordFilter,
    /// The last entry that was read. It is empty if the journal had no entries.
    cursor: Option<String>,
}

impl JournalPoller {
    pub(super) fn new(
        folder: Option<&Path>,
        wanted: RecordFilter,
        context: &SourceContext,
    ) -> Self {
        Self { folder: folder.map(Into::into), wanted, cursor: context.outbox.read_note(NOTE) }
    }

    fn entries(&self, from: &str) -> io::Result<Vec<Value>> {
        let mut command = Command::new("journalctl");
        command
            .args(["--output=json", "--no-pager", FIELDS, from])
            .args(MATCHES)
            .env("LC_ALL", "C");
        match &self.folder {
            Some(folder) => command.arg("--directory").arg(folder),
            None => command.arg("--system"),
        };
        let mut child =
            command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let lines = child
            .stdout
            .take()
            .into_iter()
            .flat_map(|output| BufReader::new(output.take(MAX_OUTPUT_BYTES)).split(b'\n'));
        let entries: Vec<Value> = lines
            .map_while(Result::ok)
            .filter_map(|line| serde_json::from_slice(&line).ok())
            .take(BATCH)
            .collect();
        // journalctl ends by itself once its output is closed.
        match child.wait()? {
            status if entries.is_empty() && !status.success() => {
                Err(io::Error::other(format!("journalctl ended with {status}")))
            }
            _ => Ok(entries),
        }
    }
}

impl Poller for JournalPoller {
    fn poll(&mut self) -> Result<PollResult, LinkError> {
        let failed = |error: io::Error| LinkError {
            problem: format!("cannot read the journal: {error}"),
            help: Some(format!(
                "add the user \"{}\" to the group \"systemd-journal\", or set auth_log",
                crate::system::identity::account()
            )),
        };
        let cursor_of = |entry: &Value| entry["__CURSOR"].as_str().unwrap_or_default().to_owned();
        let mut found = PollResult::default();
        let entries = match self.cursor.as_deref() {
            None => self.entries("--lines=1"),
            Some("") => self.entries("--no-tail"),
            // Start at the last entry that was read, to check that it is still there.
            Some(cursor) => self.entries(&format!("--cursor={cursor}")),
        };
        let entries = entries.map_err(failed)?;
        let is_intact = entries.first().map(cursor_of) == self.cursor;
        if !is_intact && self.cursor.as_ref().is_some_and(|cursor| !cursor.is_empty()) {
            found.events.push(
                Draft::new(EventCode::HOST_LOG_CLEARED)
                    .with("log", "journal")
                    .because("the last entry that was read is gone"),
            );
            found.gap("cleared", "the journal was cleared or vacuumed, and entries that had not been read may be lost");
        }
        let new = entries.iter().skip(usize::from(is_intact || self.cursor.is_none()));
        found
            .events
            .extend(new.filter_map(unix::from_journal).filter(|draft| self.wanted.includes(draft)));
        found.has_more = entries.len() == BATCH;
        let cursor = entries.last().map(cursor_of).unwrap_or_default();
        if self.cursor.as_ref() != Some(&cursor) {
            found.note(NOTE, self.cursor.insert(cursor));
        }
        Ok(found)
    }
}
