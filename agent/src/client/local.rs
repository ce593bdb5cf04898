//! An agent's data as the command line sees it, whether or not the agent is running.

use std::cell::OnceCell;
use std::path::Path;
use std::time::{Duration, Instant};

use labtap_protocols::audit::{Hash, Verifier};

use crate::daemon::control;
use crate::daemon::control::{ControlRequest, ResponseLines, payload_read};
use crate::destinations::{SkipRequest, backlog_file};
use crate::health::Health;
use crate::health::status::Status;
use crate::outbox::{Outbox, OutboxDb, OutboxPolicy, OutboxSetup, Reader};
use crate::system::data_dir::DataDirLock;
use crate::system::identity;
use crate::{Config, Error, TraceLine};

/// How long to wait for an agent that holds the lock but is still starting or stopping.
const START_OR_STOP_WAIT: Duration = Duration::from_secs(5);

pub struct LocalAgent {
    config: Config,
    /// Opened on first use, because a running agent answers even if its outbox cannot be read.
    reader: OnceCell<Reader>,
}

enum AgentState<T> {
    Running(T, ResponseLines),
    Stopped(DataDirLock),
}

impl LocalAgent {
    pub fn open(config: Config) -> Result<Self, Error> {
        let local = Self { config, reader: OnceCell::new() };
        if !local.config.data_dir().lock_file().exists() {
            local.reader()?;
        }
        Ok(local)
    }

    pub fn status(&self) -> Result<Status, Error> {
        match self.ask(|| ControlRequest::Status)? {
            AgentState::Running(status, _) => return Ok(status),
            AgentState::Stopped(lock) => drop(lock),
        }
        let reader = self.reader()?;

        let mut status = Health::of_stopped_agent(&self.config, reader)?.status(
            Some((reader, reader.clock()?)),
            self.config.settings.outbox,
            Vec::new(),
        )?;
        status.healthy = false;
        status.running = false;
        status.problems.insert(0, "the agent is not running".into());
        Ok(status)
    }

    /// The position of the newest event.
    pub fn newest_position(&self) -> Result<u64, Error> {
        self.reader()?.newest_position()
    }

    /// The next exact lines after `position` and up to `end`, oldest first. It moves `position` past
    /// them. Start from 0. An empty list means that there are no more.
    pub fn events_through(&self, position: &mut u64, end: u64) -> Result<Vec<Vec<u8>>, Error> {
        let (positions, lines): (Vec<_>, _) =
            self.reader()?.lines_after(*position, end)?.into_iter().unzip();
        *position = positions.last().copied().unwrap_or(*position);
        Ok(lines)
    }

    /// A payload's exact bytes. The read is on disk as an event before they are returned.
    pub fn payload(&self, sha256: Hash, reason: Option<String>) -> Result<Vec<u8>, Error> {
        let bytes = self.reader()?.payload(sha256)?;
        let user = identity::current_user();
        let request = || ControlRequest::RecordPayloadRead {
            sha256,
            user: user.clone(),
            reason: reason.clone(),
        };
        if let AgentState::<()>::Stopped(_lock) = self.ask(request)? {
            let mut db =
                OutboxDb::open(&self.config.data_dir().outbox(), OutboxPolicy::of(&self.config))?;
            db.append([&mut payload_read(sha256, user, reason)])?;
        }
        Ok(bytes)
    }

    /// A link's traffic from now on, masked, until the agent stops.
    pub fn trace(&self, id: &str) -> Result<impl Iterator<Item = TraceLine> + use<>, Error> {
        match self.ask::<()>(|| ControlRequest::Trace { id: id.into() })? {
            AgentState::Running((), mut lines) => Ok(std::iter::from_fn(move || lines.next())),
            AgentState::Stopped(_) => Err(Error::NotRunning),
        }
    }

    /// Calls `progress` with the number of events checked so far, and the total.
    pub fn verify(&self, progress: impl FnMut(u64, u64)) -> Result<Verifier, Error> {
        self.reader()?.verify(progress)
    }

    /// Asks the running agent to read its configuration again. Returns a summary of the new one.
    pub fn reload(&self) -> Result<String, Error> {
        self.call_running(|| ControlRequest::Reload { user: identity::current_user() })
    }

    /// Skips the event that a destination refuses. Returns a message that names the event.
    pub fn skip(&self, destination: &str, reason: &str) -> Result<String, Error> {
        let user = identity::current_user();
        let skip = SkipRequest { destination: destination.into(), user, reason: reason.into() };
        self.call_running(|| ControlRequest::Skip(skip.clone()))
    }

    /// Writes a store's backlog to a new file. Returns the number of events.
    pub fn export_backlog(
        &self,
        destination: Option<&str>,
        file: &Path,
        progress: impl FnMut(u64, u64),
    ) -> Result<u64, Error> {
        backlog_file::export(&self.config, self.reader()?, destination, file, progress)
    }

    /// Applies the store's receipt file. Returns a message that says what is left to do.
    pub async fn accept_receipt(self, file: &Path) -> Result<String, Error> {
        let receipt_file = backlog_file::read(&self.config, file)?;
        let _lock = match self.ask(|| ControlRequest::Receipt(receipt_file.clone()))? {
            AgentState::Running(result, _) => return Ok(result),
            AgentState::Stopped(lock) => lock,
        };
        let (path, policy) = (self.config.data_dir().outbox(), OutboxPolicy::of(&self.config));
        let (outbox, writer) = Outbox::new(&path, policy.retention);
        let writer = writer.start(OutboxSetup {
            path,
            scope: identity::scope("agent", &policy.host.workstation_id).into(),
            policy,
            prepare_folder: Box::new(|| Ok(())),
            first_work: Box::new(|_| Ok(())),
        })?;
        let accept = async {
            outbox.first_attempt().await?;
            backlog_file::accept(&outbox, &receipt_file).await
        };
        let result = accept.await;
        outbox.close().await;
        let _ = writer.join();
        result
    }

    fn reader(&self) -> Result<&Reader, Error> {
        match self.reader.get() {
            Some(reader) => Ok(reader),
            None => Reader::open(&self.config.data_dir().outbox())
                .map(|reader| self.reader.get_or_init(|| reader)),
        }
    }

    fn call_running(&self, request: impl Fn() -> ControlRequest) -> Result<String, Error> {
        match self.ask(request)? {
            AgentState::Running(result, _) => Ok(result),
            AgentState::Stopped(_) => Err(Error::NotRunning),
        }
    }

    fn ask<T: serde::de::DeserializeOwned>(
        &self,
        request: impl Fn() -> ControlRequest,
    ) -> Result<AgentState<T>, Error> {
        let data_dir = self.config.data_dir();
        let started = Instant::now();
        loop {
            if let Some(lock) = data_dir.try_lock()? {
                return Ok(AgentState::Stopped(lock));
            }
            match control::call(&data_dir, request()) {
                Err(Error::NoAnswer(_)) if started.elapsed() < START_OR_STOP_WAIT => {
                    std::thread::sleep(Duration::from_millis(50))
                }
                answer => return answer.map(|(answer, lines)| AgentState::Running(answer, lines)),
            }
        }
    }
}
