//! Gathers the bytes that go to a printer into jobs.

use std::time::Duration;

use uuid::Uuid;

use super::format::{JobFormat, is_status_query};
use crate::audit::{Direction, Draft, EventCode, Payload, shorten};
use crate::instrument::message::{CutReason, MAX_MESSAGE_BYTES};
use crate::instrument::observer::{Exchanges, Holding, Observer, ProtocolDecoder};
use crate::workstation::documents::DocumentPrivacy;

/// On a connection that stays open, a job that looks complete ends after this much silence.
const QUIET_TIME: Duration = Duration::from_secs(1);

/// A job that looks incomplete ends after this much silence. The printer may be waiting for paper.
const STALL_TIMEOUT: Duration = Duration::from_mins(10);

const TAIL_BYTES: usize = 128;

/// Reads the jobs that pass a printer's relay. They count as inbound traffic.
pub fn observer(privacy: DocumentPrivacy) -> Observer {
    Observer::new(Box::new(JobCollector::new(privacy)), Uuid::nil(), Duration::ZERO)
}

/// The event for the stored start of a job that a crash or a stop cut off.
pub fn describe_unfinished(bytes: Vec<u8>) -> Draft {
    let draft = Draft::new(EventCode::PRINT_JOB_FAILED).with("cause", "agent_stopped").because(
        "the agent stopped, or could not write, before the job ended; it may have been printed",
    );
    if bytes.is_empty() {
        return draft;
    }
    draft
        .with("format", JobFormat::of(&bytes).as_str())
        .with("bytes", bytes.len())
        .with_payload(Payload::new(bytes))
}

/// Collects the bytes of one job at a time, and records an event when the job ends.
struct JobCollector {
    privacy: DocumentPrivacy,
    sender: Option<String>,
    job: Option<PrintJob>,
}

struct PrintJob {
    /// All its bytes, or only the start if it is too large.
    kept: Vec<u8>,
    tail: Vec<u8>,
    bytes: usize,
    sender: Option<String>,
    deadline: Duration,
    is_undelivered: bool,
}

impl JobCollector {
    fn new(privacy: DocumentPrivacy) -> Self {
        Self { privacy, sender: None, job: None }
    }

    fn finish(&mut self, exchanges: &mut Exchanges) {
        let Some(job) = self.job.take().filter(|job| !is_status_query(&job.kept)) else { return };
        let format = JobFormat::of(&job.kept);
        let facts = format.read(&job.kept);
        let draft = match job.is_undelivered {
            true => Draft::new(EventCode::PRINT_JOB_FAILED)
                .because("the printer could not be reached, or went away"),
            false => Draft::new(EventCode::PRINT_JOB_SENT),
        };
        let draft = draft
            .with("format", format.as_str())
            .with("bytes", job.bytes)
            .with("label_count", facts.labels)
            .with("sending_host", job.sender)
            .with("payload_is_cut", (job.kept.len() < job.bytes).then_some(true));
        let mut draft = self.privacy.describe(draft, facts.name.as_deref(), &facts.texts);
        let payload = Payload::new(job.kept);
        draft.fingerprint = Some(payload.sha256());
        draft.user = facts.user.map(|user| shorten(&user, 64).into());
        exchanges.record(draft.with_payload(payload));
    }
}

impl ProtocolDecoder for JobCollector {
    fn handle_input(&mut self, from: Direction, bytes: &[u8], now: Duration, _: &mut Exchanges) {
        if from == Direction::Outbound {
            return;
        }
        let new = || PrintJob {
            kept: Vec::new(),
            tail: Vec::new(),
            bytes: 0,
            sender: self.sender.clone(),
            deadline: now,
            is_undelivered: false,
        };
        let job = self.job.get_or_insert_with(new);
        if job.kept.len() == job.bytes {
            job.kept.extend_from_slice(&bytes[..bytes.len().min(MAX_MESSAGE_BYTES - job.bytes)]);
        }
        job.bytes += bytes.len();
        job.tail.extend_from_slice(&bytes[bytes.len().saturating_sub(TAIL_BYTES)..]);
        job.tail.drain(..job.tail.len().saturating_sub(TAIL_BYTES));
        job.deadline = now
            + if JobFormat::of(&job.kept).can_end(&job.tail) || is_status_query(&job.kept) {
                QUIET_TIME
            } else {
                STALL_TIMEOUT
            };
    }

    fn handle_timeout(&mut self, now: Duration, exchanges: &mut Exchanges) {
        if self.poll_timeout().is_some_and(|deadline| deadline <= now) {
            self.finish(exchanges);
        }
    }

    fn cut_unfinished(
        &mut self,
        from: Direction,
        cut: CutReason,
        _: Duration,
        exchanges: &mut Exchanges,
    ) {
        match (from, cut, &mut self.job) {
            (Direction::Inbound, CutReason::TooLarge, Some(job)) => {
                job.kept = job.kept[..job.kept.len().min(16 << 10)].into()
            }
            (Direction::Inbound, ..) => self.finish(exchanges),
            (Direction::Outbound, ..) => {}
        }
    }

    fn holding(&self, from: Direction) -> Holding {
        match &self.job {
            Some(job) if from == Direction::Inbound && !is_status_query(&job.kept) => {
                if job.kept.len() < job.bytes { Holding::StartOnly } else { Holding::Input }
            }
            _ => Holding::Nothing,
        }
    }

    fn handle_sender(&mut self, address: &str) {
        self.sender = Some(address.into());
    }

    fn handle_undelivered(&mut self, from: Direction) {
        if let Some(job) = &mut self.job {
            job.is_undelivered |= from == Direction::Inbound;
        }
    }

    fn poll_timeout(&self) -> Option<Duration> {
        self.job.as_ref().map(|job| job.deadline)
    }

    fn buffered(&self) -> usize {
        self.job.as_ref().map_or(0, |job| job.kept.len())
    }
}
