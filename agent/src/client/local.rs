//! An agent's data as the command line sees it, whether or not the agent is running.

use std::path::Path;
use std::time::{Duration, Instant};

use labtap_protocols::audit::{Hash, Verifier};

use crate::daemon::control;
use crate::daemon::control::{Request, Rest, payload_read};
use crate::destinations::{Skip, carried};
use crate::health::Health;
use crate::health::status::Status;
use crate::outbox::{Outbox, OutboxDb, OutboxPolicy, Reader};
use crate::system::data_dir::Lock;
use crate::system::identity;
use crate::{Config, Error, Traced};

/// How long to wait for an agent that holds the lock but is still starting or stopping.
const SETTLING: Duration = Duration::from_secs(5);

pub struct Local {
    config: Config,
    reader: Reader,
}

enum Reached<T> {
    Running(T, Rest),
    Stopped(Lock),
}

impl Local {
    pub fn open(config: Config) -> Result<Self, Error> {
        Ok(Self { reader: Reader::open(&config.data_dir().outbox())?, config })
    }

    pub fn status(&self) -> Result<Status, Error> {
        match self.ask(|| Request::Status)? {
            Reached::Running(status, _) => return Ok(status),
            Reached::Stopped(lock) => drop(lock),
        }
        let (reader, quota) = (&self.reader, self.config.settings.outbox.quota.0);
        let mut status = Health::of_stopped_agent(&self.config, reader)?.status(
            reader,
            reader.clock()?,
            quota,
            None,
        )?;
        (status.healthy, status.running) = (false, false);
        status.problems.insert(0, "the agent is not running".into());
        Ok(status)
    }

    /// Some of the exact lines after `position`, oldest first, and moves `position` past them.
    /// Start from 0. None are left when it gives none.
    pub fn events(&self, position: &mut u64) -> Result<Vec<Vec<u8>>, Error> {
        let (positions, lines): (Vec<_>, _) =
            self.reader.lines_after(*position)?.into_iter().unzip();
        *position = positions.last().copied().unwrap_or(*position);
        Ok(lines)
    }

    /// A payload's exact bytes. The read is on disk as an event before they are returned.
    pub fn payload(&self, sha256: Hash, reason: Option<String>) -> Result<Vec<u8>, Error> {
        let (bytes, user) = (self.reader.payload(sha256)?, identity::current_user());
        let request =
            || Request::RecordPayloadRead { sha256, user: user.clone(), reason: reason.clone() };
        if let Reached::<()>::Stopped(_lock) = self.ask(request)? {
            let mut db =
                OutboxDb::open(&self.config.data_dir().outbox(), OutboxPolicy::of(&self.config))?;
            db.append([&mut payload_read(sha256, user, reason)])?;
        }
        Ok(bytes)
    }

    /// A link's traffic from now on, masked, until the agent stops.
    pub fn trace(&self, id: &str) -> Result<impl Iterator<Item = Traced> + use<>, Error> {
        match self.ask::<()>(|| Request::Trace { id: id.into() })? {
            Reached::Running((), mut rest) => Ok(std::iter::from_fn(move || rest.next())),
            Reached::Stopped(_) => Err(not_running()),
        }
    }

    /// Tells `progress` how many events it has checked, and of how many.
    pub fn verify(&self, progress: impl FnMut(u64, u64)) -> Result<Verifier, Error> {
        self.reader.verify(progress)
    }

    /// Has the running agent read its configuration again, and says what that now holds.
    pub fn reload(&self) -> Result<String, Error> {
        self.order(|| Request::Reload { user: identity::current_user() })
    }

    /// Passes over the event that a destination refuses, and names it.
    pub fn skip(&self, destination: &str, reason: &str) -> Result<String, Error> {
        let user = identity::current_user();
        let skip = Skip { destination: destination.into(), user, reason: reason.into() };
        self.order(|| Request::Skip(skip.clone()))
    }

    /// Writes all that waits for a store to a new file, and counts the events.
    pub fn export_backlog(
        &self,
        destination: Option<&str>,
        file: &Path,
        progress: impl FnMut(u64, u64),
    ) -> Result<u64, Error> {
        carried::export(&self.config, &self.reader, destination, file, progress)
    }

    /// Takes in the store's answer to a backlog, and says what is left to do.
    pub async fn accept_receipt(self, file: &Path) -> Result<String, Error> {
        let replies = carried::read(&self.config, file)?;
        let _lock = match self.ask(|| Request::Receipt(replies.clone()))? {
            Reached::Running(result, _) => return Ok(result),
            Reached::Stopped(lock) => lock,
        };
        let db = OutboxDb::open(&self.config.data_dir().outbox(), OutboxPolicy::of(&self.config))?;
        let (outbox, writer) = Outbox::start(db)?;
        let result = carried::accept(&outbox, &replies).await;
        outbox.close().await;
        let _ = writer.join();
        result
    }

    fn order(&self, request: impl Fn() -> Request) -> Result<String, Error> {
        match self.ask(request)? {
            Reached::Running(result, _) => Ok(result),
            Reached::Stopped(_) => Err(not_running()),
        }
    }

    fn ask<T: serde::de::DeserializeOwned>(
        &self,
        request: impl Fn() -> Request,
    ) -> Result<Reached<T>, Error> {
        let (data_dir, started) = (self.config.data_dir(), Instant::now());
        loop {
            if let Some(lock) = data_dir.try_lock()? {
                return Ok(Reached::Stopped(lock));
            }
            match control::ask(&data_dir, request()) {
                Err(Error::Control(_)) if started.elapsed() < SETTLING => {
                    std::thread::sleep(Duration::from_millis(50))
                }
                answer => return answer.map(|(answer, rest)| Reached::Running(answer, rest)),
            }
        }
    }
}

fn not_running() -> Error {
    Error::Refused("the agent is not running".into())
}
