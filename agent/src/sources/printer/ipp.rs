//! Polls a CUPS server or an IPP printer.

use std::time::Duration;

use labtap_common::net::http;
use labtap_common::net::http::HttpTarget;
use labtap_protocols::workstation::documents::DocumentPrivacy;
use labtap_protocols::workstation::print::ipp::{IppCursor, IppRequest, IppResponses};
use reqwest::Client;
use reqwest::header::CONTENT_TYPE;
use tokio::runtime::Handle;

use crate::config::{IppAddress, Printer};
use crate::links::LinkError;
use crate::sources::SourceContext;
use crate::sources::poller::{PollResult, Poller};

const MAX_ANSWER_BYTES: usize = 16 << 20;

pub(super) struct IppPoller {
    key: String,
    uri: String,
    user: String,
    target: HttpTarget,
    client: Option<Client>,
    privacy: DocumentPrivacy,
    cursor: Option<IppCursor>,
    has_missed_jobs: bool,
}

impl IppPoller {
    pub(super) fn new(printer: &Printer, address: &IppAddress, context: &SourceContext) -> Self {
        let key = format!("printer.{}\n{}", printer.id, address.uri);
        Self {
            cursor: context.outbox.read_note(&key),
            key,
            uri: address.uri.clone(),
            user: printer.user.as_deref().map_or_else(crate::system::identity::account, Into::into),
            target: HttpTarget {
                ca_file: printer.ca_file.as_deref().map(Into::into),
                ..HttpTarget::plain(address.web.clone(), Duration::from_secs(15))
            },
            client: None,
            privacy: printer.privacy(&context.key),
            has_missed_jobs: false,
        }
    }

    async fn ask(&mut self) -> Result<IppResponses, String> {
        let client = self
            .client
            .take()
            .map_or_else(|| self.target.client().map_err(|(_, problem)| problem), Ok)?;
        let mut responses = IppResponses::default();
        for query in [IppRequest::OpenJobs, IppRequest::EndedJobs, IppRequest::Printers] {
            let request = client
                .post(self.target.url.0.clone())
                .header(CONTENT_TYPE, "application/ipp")
                .body(query.encode(&self.uri, &self.user)?);
            let response =
                request.send().await.map_err(|error| self.target.explain_error(&error))?;
            if !response.status().is_success() {
                return Err(format!("{} replied HTTP {}", self.uri, response.status()));
            }
            responses.add(
                http::body(response, MAX_ANSWER_BYTES)
                    .await
                    .map_err(|error| self.target.explain_error(&error))?,
            )?;
        }
        self.client = Some(client);
        Ok(responses)
    }
}

impl Poller for IppPoller {
    fn poll(&mut self) -> Result<PollResult, LinkError> {
        let help = || {
            Some("check that the print server is running, and that the address names it or one of its printers".into())
        };
        let responses = Handle::current()
            .block_on(self.ask())
            .map_err(|problem| LinkError { problem, help: help() })?;
        let mut cursor =
            self.cursor.clone().unwrap_or_else(|| IppCursor::starting_after(&responses));
        let changes = cursor.update(&responses, self.target.url.0.path() == "/", &self.privacy);
        self.has_missed_jobs |= changes.missed > 0;
        let hidden = format!(
            "the server hides who printed what from \"{}\": in cupsd.conf, add that user to JobPrivateAccess in each policy",
            self.user
        );
        let lost = "the server removed jobs from its history before labtap read them: in cupsd.conf, set PreserveJobHistory Yes and raise MaxJobs";
        let warning = responses
            .hides_fields()
            .then_some(hidden)
            .or(self.has_missed_jobs.then(|| lost.into()));
        let mut found = PollResult { events: changes.events, warning, ..PollResult::default() };
        if self.cursor.as_ref() != Some(&cursor) {
            found.note(&self.key, self.cursor.insert(cursor));
        }
        Ok(found)
    }
}
