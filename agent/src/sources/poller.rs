//! Runs a polled source. Each poll runs on a worker thread, because a network share or a print
//! server may take any time to answer.

use std::sync::Arc;
use std::time::Duration;

use labtap_protocols::audit::{Draft, EventCode, Scope};
use labtap_protocols::instrument::session::{CommitOutcome, Entry};
use serde::Serialize;
use tokio::time::sleep;

use super::SourceContext;
use crate::config::{LinkKind, PolledKind, Side, Transport};
use crate::health::{Alert, LinkHealth, LinkLabel};
use crate::links::LinkError;
use crate::outbox::{Custody, FoldRule, Submission};
use crate::system::task::{Task, until_stopped};

const RETRY: Duration = Duration::from_secs(2);

pub(super) trait Poller: Send + 'static {
    /// Polls once. It is not called again until its result is on disk, so it may move its cursor in
    /// memory at once. After an error, the cursor must be unchanged.
    fn poll(&mut self) -> Result<PollResult, LinkError>;
}

/// Events, and the notes that save the source's cursor in the same commit.
#[derive(Default)]
pub(super) struct PollResult {
    pub(super) events: Vec<Draft>,
    pub(super) notes: Vec<(String, Option<String>)>,
    /// Whether to poll again without a pause.
    pub(super) has_more: bool,
    /// Something for the status to show.
    pub(super) warning: Option<String>,
}

impl PollResult {
    pub(super) fn note(&mut self, key: impl Into<String>, value: &impl Serialize) {
        self.notes.push((key.into(), serde_json::to_string(value).ok()));
    }

    /// Records that events may have been missed.
    pub(super) fn gap(&mut self, cause: &'static str, reason: impl Into<String>) {
        self.events
            .push(Draft::new(EventCode::AUDIT_WRITE_FAILED).with("cause", cause).because(reason));
    }
}

/// What a source polls, as the status shows it.
pub(super) struct PollTarget<'a> {
    pub(super) id: &'a str,
    pub(super) kind: PolledKind,
    pub(super) place: String,
    pub(super) period: Duration,
}

pub(super) fn start(target: PollTarget<'_>, poller: impl Poller, context: &SourceContext) -> Task {
    let PollTarget { id, kind, place, period } = target;
    let kind = LinkKind::Polled(kind);
    let label = LinkLabel { kind, id: id.into(), side: Side::Link };
    let health = context.health.add_link(&label, Transport::Poll, &place, &context.stop);
    let poll_loop = PollLoop {
        label,
        health,
        scope: crate::system::identity::scope(kind.entity_type(), id).into(),
        context: context.clone(),
    };
    // At a stop, a poll that hangs is abandoned. It has committed nothing, so nothing is lost.
    until_stopped(
        context.stop.clone(),
        async move { poll_loop.run(Box::new(poller), period).await },
    )
}

struct PollLoop {
    label: LinkLabel,
    health: Arc<LinkHealth>,
    scope: Arc<Scope>,
    context: SourceContext,
}

impl PollLoop {
    async fn run(&self, mut poller: Box<dyn Poller>, period: Duration) {
        let outbox = &self.context.outbox;
        let mut has_failed = false;
        loop {
            let polled;
            (polled, poller) = tokio::task::spawn_blocking(move || (poller.poll(), poller))
                .await
                .expect("a source panicked");
            let has_more = polled.as_ref().is_ok_and(|found| found.has_more);
            match polled {
                Ok(found) => {
                    if std::mem::take(&mut has_failed) {
                        outbox.submitter.submit_folded(
                            FoldRule::Recovery,
                            &self.scope,
                            Draft::new(EventCode::SOURCE_RESUMED),
                        );
                    }
                    self.store(found).await;
                }
                Err(error) => {
                    has_failed = true;
                    if self.health.failed(error.to_string()) {
                        tracing::warn!("{} {error}", self.label);
                    }
                    outbox.submitter.submit_folded(
                        FoldRule::Fault,
                        &self.scope,
                        Draft::new(EventCode::SOURCE_FAILED)
                            .because(error.problem)
                            .with("help", error.help),
                    );
                }
            }
            if !has_more {
                sleep(period).await;
            }
        }
    }

    async fn store(&self, found: PollResult) {
        let count = found.events.len() as u64;
        if count > 0 || !found.notes.is_empty() {
            let submission =
                Submission::new(&self.scope, found.events.into_iter().map(Into::into).collect());
            let submission =
                Submission { notes: found.notes, custody: Custody::Retried, ..submission };
            let _submitted = self
                .context
                .budget
                .for_new_link()
                .share()
                .lease(2 * Entry::memory(&submission.entries));
            while self.context.outbox.commit(submission.clone()).await == CommitOutcome::Failed {
                sleep(RETRY).await;
            }
        }
        self.health.count_messages(count);
        self.health.watching();
        self.health.alert(Alert::Setup, found.warning);
    }
}
