//! Imports a backlog file that was carried from an agent by hand. The rules are those of `POST
//! /v1/events`.

use std::io::{BufRead, Write};

use labtap_protocols::audit::{Draft, EventCode, Severity};
use labtap_protocols::delivery::backlog_file::{
    FileHeader, FileKind, MAX_REPLIES, Section, key_id,
};

use super::events::IngestOutcome;
use crate::access::Token;
use crate::error::{Error, RequestError};
use crate::handle::Store;
use crate::handle::actor::{Actor, Job};
use crate::handle::rights::Role;

/// The results of an import so far.
#[derive(Default)]
struct ImportProgress {
    events: u64,
    replies: Vec<Section>,
    is_refused: bool,
}

impl Store {
    /// Imports a backlog file, and writes the receipt file to carry back to the agent. Returns how
    /// many of its events the store now has, and whether the store refused the rest because of a
    /// gap or a fork.
    pub fn import(
        &self,
        actor: &Actor,
        backlog: &mut dyn BufRead,
        receipt: &mut dyn Write,
    ) -> Result<(u64, bool), Error> {
        let mut backlog = backlog;
        let header =
            FileHeader::read(FileKind::Backlog, &mut backlog).map_err(Error::BacklogFile)?;
        let mut tokens = self.database.read(Token::active)?.into_iter();
        let Some(token) = tokens
            .find(|token| key_id(token.hash) == header.key_id && token.rights.role == Role::Agent)
        else {
            self.record_refusal(
                actor,
                EventCode::AUTHORIZATION_FAILED,
                "import",
                "the file's token is unknown or revoked",
            )?;
            return Err(RequestError::UnknownBacklogToken.into());
        };
        let batch_id = uuid::Uuid::now_v7().to_string();
        let mut progress = ImportProgress::default();
        let event = |code, count: u64| {
            Draft::new(code)
                .with("job_name", Job::Import.as_str())
                .with("batch_id", &*batch_id)
                .with("record_count", count)
        };
        let actor = &actor.in_job(Job::Import);
        self.record(actor, ("agent", &token.name), event(EventCode::IMPORT_JOB_STARTED, 0))?;
        let imported = self.import_sections(&token, &header, &mut backlog, &mut progress);
        let finished = event(EventCode::IMPORT_JOB_FINISHED, progress.events)
            .with("success_count", progress.events);
        let finished = match &imported {
            Ok(()) => finished.with("failure_count", u8::from(progress.is_refused)),
            Err(error) => finished
                .with("failure_count", 1)
                .because(error.to_string())
                .severity(Severity::Warning),
        };
        self.record(actor, ("agent", &token.name), finished).and(imported)?;

        let header = FileHeader::new(FileKind::Receipt, token.hash, &header.destination);
        let mut receipt = receipt;
        let mut codec = header.codec(token.hash);
        let last = progress.replies.len().saturating_sub(MAX_REPLIES - 1);
        header.write(&mut receipt).map_err(Error::Output)?;
        let mut sections = progress.replies[last..].iter().chain([&Section::End]);
        sections
            .try_for_each(|section| codec.write(&mut receipt, *section, &[]))
            .map_err(Error::Output)?;
        Ok((progress.events, progress.is_refused))
    }

    fn import_sections(
        &self,
        token: &Token,
        header: &FileHeader,
        backlog: &mut impl BufRead,
        progress: &mut ImportProgress,
    ) -> Result<(), Error> {
        let mut codec = header.codec(token.hash);
        while !progress.is_refused
            && let Some((section, body)) = codec.read(backlog).map_err(Error::BacklogFile)?
        {
            let Section::Events(extent) = section else {
                self.store_payloads(&body)?;
                continue;
            };
            let reply = match self.ingest(&token.name, &body)? {
                IngestOutcome::Stored(receipt) => Section::Receipt(extent, receipt),
                IngestOutcome::Conflict(conflict) => Section::Conflict(extent, conflict),
                IngestOutcome::WrongOwner => {
                    return Err(RequestError::BacklogOfOtherAgent.into());
                }
                IngestOutcome::Malformed(problem) => {
                    return Err(RequestError::MalformedBatch(problem).into());
                }
            };
            progress.is_refused = matches!(reply, Section::Conflict(..));
            if !progress.is_refused {
                progress.events += extent.events as u64;
                // A stream's latest receipt also covers its earlier ones, so keep only the latest.
                let is_superseded = |reply: &mut Section| match reply {
                    Section::Receipt(before, _) => before.last.stream == extent.last.stream,
                    _ => false,
                };
                progress.replies.pop_if(is_superseded);
            }
            progress.replies.push(reply);
        }
        Ok(())
    }
}
