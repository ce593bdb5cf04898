//! Starts the agent's parts, changes them on request, and stops them in order.

pub(crate) mod control;
mod control_handler;
mod data_files;
mod lifecycle;
pub(crate) mod logging;
mod supervisor;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use control_handler::{ControlHandler, ControlJob};
use data_files::DataFiles;
use labtap_protocols::audit::{Draft, EventCode, Scope};
use supervisor::Supervisor;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::config::SourceSettings;
use crate::destinations::backlog_file;
use crate::health::Health;
use crate::health::status::LinkStatus;
use crate::outbox::{Ending, FoldRule, GapFiles, Outbox, OutboxPolicy, OutboxSetup, Reader};
use crate::system::{allocator, identity};
use crate::{Config, Error};

/// How long a start with relays or taps waits for the outbox. After that the agent counts as
/// started, and its other parts follow when the outbox is open.
const OPEN_WAIT: Duration = Duration::from_secs(3);

/// A stop gives up on a disk that has not answered for this long. The lab's links are closed
/// meanwhile.
const STOP_WAIT: Duration = Duration::from_secs(4);

/// A running agent.
pub struct Agent {
    config: Config,
    supervisor: Supervisor,
    health: Arc<Health>,
    outbox: Outbox,
    /// Whether the outbox has opened, and the parts that need it are running.
    is_complete: bool,
    scope: Arc<Scope>,
    jobs: (mpsc::Sender<ControlJob>, mpsc::Receiver<ControlJob>),
    control: JoinSet<()>,
    writer: JoinHandle<()>,
    gap_files: GapFiles,
    _files: Arc<DataFiles>,
}

impl Agent {
    /// Starts the relays and taps first, and then waits for the outbox. With none of those, an
    /// outbox that cannot be opened is an error.
    pub async fn start(config: Config) -> Result<Self, Error> {
        config.check_key()?;
        labtap_common::files::raise_open_file_limit();
        allocator::return_large_blocks();
        let (server, control_address) = control::ControlServer::bind().await?;
        let (files, key) = DataFiles::claim(&config, control_address)?;
        let files = Arc::new(files);
        let data_dir = config.data_dir();
        let policy = OutboxPolicy::of(&config);
        let scope = Arc::new(identity::scope("agent", &policy.host.workstation_id));
        let wire_links = lifecycle::wire_links(&config);

        let (outbox, writer) = Outbox::new(&data_dir.outbox(), policy.retention);
        let (gap_files, last_run) =
            GapFiles::start(data_dir.gaps(), &scope.session_id, &wire_links, &outbox.submitter)?;
        let health = Arc::<Health>::default();
        let mut supervisor = Supervisor::new(&outbox, &health, &data_dir, key.clone())?;
        supervisor.start_before_outbox(&config).await?;
        let (first_config, to_write) = (config.clone(), files.clone());
        let writer = writer.start(OutboxSetup {
            path: data_dir.outbox(),
            policy,
            scope: scope.clone(),
            prepare_folder: Box::new(move || to_write.write()),
            first_work: Box::new(move |db| {
                lifecycle::record_start(db, &first_config, &key, &last_run)
            }),
        })?;

        let jobs = mpsc::channel(1);
        let handler =
            ControlHandler { health: health.clone(), outbox: outbox.clone(), jobs: jobs.0.clone() };
        let control = JoinSet::new();
        let mut agent = Self {
            config,
            supervisor,
            health,
            outbox,
            is_complete: false,
            scope,
            jobs,
            control,
            writer,
            gap_files,
            _files: files,
        };
        if wire_links.is_empty() {
            if let Err(error) = agent.outbox.first_attempt().await {
                agent.outbox.close().await;
                agent.gap_files.close(Ending::StopRecorded);
                return Err(error);
            }
            agent.complete().await?;
        } else {
            match timeout(OPEN_WAIT, agent.outbox.first_attempt()).await {
                Ok(Ok(())) => agent.complete().await?,
                _ => tracing::warn!(
                    "the outbox is not open yet, so only relays and taps are running"
                ),
            }
        }
        agent.control.spawn(server.run(handler.into()));
        Ok(agent)
    }

    /// Waits for the outbox to open, and starts the parts that need it, unless they are running.
    pub async fn complete(&mut self) -> Result<(), Error> {
        if !self.outbox.opened().await {
            return Err(Error::EndedEarly("the outbox's writer"));
        } else if !std::mem::replace(&mut self.is_complete, true) {
            self.supervisor.reconcile(&self.config, self.supervisor.key()).await?;
            tracing::info!(
                "labtap {} started: {}",
                env!("CARGO_PKG_VERSION"),
                self.config.summary()
            );
        }
        Ok(())
    }

    pub fn links(&self) -> Vec<LinkStatus> {
        self.health.links()
    }

    /// Returns a function that requests a reload. The result goes to the log and into an event.
    pub fn reloader(&self) -> impl Fn() + Send + use<> {
        let jobs = self.jobs.0.clone();
        move || drop(jobs.try_send(ControlJob::Reload { user: None, done: None }))
    }

    /// Runs until `stop` gives a reason to stop. If any part ends before that, the whole agent ends
    /// with an error. Otherwise it would look healthy while it recorded nothing.
    pub async fn run_until(
        mut self,
        stop: impl Future<Output = &'static str>,
    ) -> Result<(), Error> {
        let reason = tokio::select! {
            reason = stop => reason,
            error = self.run() => return Err(error),
        };
        tracing::info!("stopping: {reason}");
        self.supervisor.stop_sources(|source| matches!(source, SourceSettings::Wire(_))).await;
        let outbox = self.outbox.submitter.clone();
        let stalled = async {
            sleep(STOP_WAIT).await;
            while outbox.stalled_for() < Some(STOP_WAIT) {
                sleep(Duration::from_millis(100)).await;
            }
        };
        let stopped = tokio::select! {
            stopped = self.stop(reason) => stopped,
            () = stalled => Err(Error::StalledAtStop),
        };
        if !matches!(stopped, Err(Error::StalledAtStop)) {
            let _ = self.writer.join();
            let _ = std::fs::remove_file(self.config.data_dir().control());
        }

        self.gap_files.close(if stopped.is_ok() {
            Ending::StopRecorded
        } else {
            Ending::StopNotRecorded
        });
        stopped
    }

    /// Returns only if the agent cannot go on.
    async fn run(&mut self) -> Error {
        loop {
            let result = tokio::select! {
                true = self.outbox.opened(), if !self.is_complete => self.complete().await,
                Some(job) = self.jobs.1.recv() => self.run_job(job).await,
                part = self.supervisor.unexpected_end() => Err(Error::EndedEarly(part)),
                _ = self.control.join_next() => Err(Error::EndedEarly("the command listener")),
                () = self.outbox.ended() => Err(Error::EndedEarly("the outbox's writer")),
            };
            if let Err(error) = result {
                return error;
            }
        }
    }

    async fn stop(&mut self, reason: &str) -> Result<(), Error> {
        self.supervisor.stop_sources(|_| true).await;
        self.outbox.flush_counts().await;
        let stopped = self.outbox.commit_or_error(lifecycle::stop(&self.scope, reason)).await;
        self.supervisor.finish_delivery().await;
        self.control.shutdown().await;
        self.outbox.close().await;
        stopped
    }

    /// Fails only if the agent cannot go on.
    async fn run_job(&mut self, job: ControlJob) -> Result<(), Error> {
        let (done, result) = match job {
            ControlJob::Receipt { done, .. } | ControlJob::Skip { done, .. }
                if !self.is_complete =>
            {
                (Some(done), Err(Error::NotOpen))
            }
            ControlJob::Reload { user, done } => (done, self.reload(user).await?),
            ControlJob::Receipt { receipt_file, done } => {
                self.supervisor.stop_delivery().await;
                let result = backlog_file::accept(&self.outbox, &receipt_file).await;
                self.supervisor.start_delivery(&self.config).await?;
                (Some(done), result)
            }
            ControlJob::Skip { skip, done } => {
                self.supervisor.stop_delivery().await;
                let result = skip.apply(&self.outbox, &self.health).await;
                self.supervisor.start_delivery(&self.config).await?;
                (Some(done), result)
            }
        };
        if let Some(done) = done {
            let _ = done.send(result);
        }
        Ok(())
    }

    /// The inner error means that the reload was refused, and everything runs as before. The outer
    /// error ends the agent.
    async fn reload(&mut self, user: Option<String>) -> Result<Result<String, Error>, Error> {
        let prepare = async {
            if !self.is_complete {
                return Err(Error::NotOpen);
            }
            let config = Config::load(self.config.path())?;
            config.check_files()?;
            if config.data_dir().0 != self.config.data_dir().0 {
                return Err(Error::DataDirChanged);
            }
            let key = config.pseudonym_key()?;
            let change = |reader: &Reader| {
                lifecycle::reconfigure(reader, &config, &key, &self.scope, user.as_deref())
            };
            self.outbox.commit_or_error(self.outbox.read(change)?).await?;
            Ok((config, key))
        };
        let (config, key) = match prepare.await {
            Ok(prepared) => prepared,
            Err(error) => {
                tracing::warn!("the configuration is not reloaded: {error}");
                let draft = Draft::new(EventCode::AGENT_CONFIG_REJECTED).because(error.to_string());
                self.outbox.submitter.submit_folded(
                    FoldRule::Routine,
                    &self.scope,
                    Draft { user, ..draft },
                );
                return Ok(Err(error));
            }
        };
        self.supervisor.stop_delivery().await;
        self.outbox.set_policy(OutboxPolicy::of(&config)).await;
        self.supervisor.reconcile(&config, key).await?;
        self.config = config;
        tracing::info!("reloaded: {}", self.config.summary());
        Ok(Ok(self.config.summary()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn death_after(harm: impl AsyncFnOnce(&mut Agent)) -> String {
        let folder = tempfile::tempdir().unwrap();
        let text = "site = 'S'\ndata_dir = 'data'\n[[destination]]\nid = 'd'\nkind = 'store'\n\
                    url = 'http://127.0.0.1:1'\ntoken_file = 'absent'";
        let config = Config::from_text(&folder.path().join("labtap.toml"), text.into()).unwrap();
        let mut agent = Agent::start(config).await.unwrap();
        harm(&mut agent).await;
        agent.run_until(std::future::pending()).await.unwrap_err().to_string()
    }

    #[tokio::test]
    async fn any_part_that_ends_unasked_ends_the_agent() {
        let deaths = [
            ("a source", death_after(async |agent| agent.supervisor.sources.abort_all()).await),
            (
                "a destination",
                death_after(async |agent| agent.supervisor.destinations.abort_all()).await,
            ),
            ("the command listener", death_after(async |agent| agent.control.abort_all()).await),
            ("the outbox's writer", death_after(async |agent| agent.outbox.close().await).await),
        ];
        for (part, error) in deaths {
            assert!(error.starts_with(part), "{error}");
        }
    }
}
