//! Starts the agent's parts, changes them on request, and stops them in order.

pub(crate) mod control;
mod control_handler;
mod lifecycle;
pub(crate) mod logging;
mod supervisor;

use std::sync::Arc;
use std::thread::JoinHandle;

use control_handler::{ControlHandler, ControlJob};
use labtap_protocols::audit::{Draft, EventCode, Scope};
use supervisor::Supervisor;
use tokio::sync::mpsc;

use crate::destinations::backlog_file;
use crate::health::Health;
use crate::health::status::LinkStatus;
use crate::outbox::{FoldRule, Outbox, OutboxDb, OutboxPolicy, Reader};
use crate::system::data_dir::DataDirLock;
use crate::{Config, Error};

/// A running agent.
pub struct Agent {
    config: Config,
    supervisor: Supervisor,
    health: Arc<Health>,
    outbox: Outbox,
    scope: Arc<Scope>,
    jobs: (mpsc::Sender<ControlJob>, mpsc::Receiver<ControlJob>),
    control: tokio::task::JoinHandle<()>,
    writer: JoinHandle<()>,
    _lock: DataDirLock,
}

impl Agent {
    /// Returns when the start event is on disk, and every listener that can be bound is bound.
    pub async fn start(config: Config) -> Result<Self, Error> {
        config.check_key()?;
        let data_dir = config.data_dir();
        data_dir.create()?;
        let lock = data_dir.lock()?;
        labtap_common::files::raise_open_file_limit();
        let key = config.pseudonym_key()?;
        let start = |db: &mut OutboxDb| lifecycle::record_start(db, &config, &key);
        let db = OutboxDb::recover(&data_dir.outbox(), &OutboxPolicy::of(&config), start)?;
        let scope = db.scope.clone();
        let (outbox, writer) = Outbox::start(db)?;
        let health = Arc::<Health>::default();
        let jobs = mpsc::channel(1);
        let mut supervisor = Supervisor::new(&outbox, &health, &data_dir, key.clone())?;
        supervisor.reconcile(&config, key).await?;

        let server = control::ControlServer::bind(&data_dir).await?;
        tracing::info!("labtap {} started: {}", env!("CARGO_PKG_VERSION"), config.summary());
        let handler =
            ControlHandler { health: health.clone(), outbox: outbox.clone(), jobs: jobs.0.clone() };
        let control = tokio::spawn(server.run(handler.into()));
        Ok(Self { config, supervisor, health, outbox, scope, jobs, control, writer, _lock: lock })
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
        let mut stop = std::pin::pin!(stop);
        let reason = loop {
            tokio::select! {
                reason = &mut stop => break reason,
                Some(job) = self.jobs.1.recv() => self.run_job(job).await?,
                part = self.supervisor.unexpected_end() => return Err(Error::EndedEarly(part)),
                _ = &mut self.control => return Err(Error::EndedEarly("the command listener")),
                () = self.outbox.ended() => return Err(Error::EndedEarly("the outbox's writer")),
            }
        };
        tracing::info!("stopping: {reason}");
        self.supervisor.stop_sources(|_| true).await;
        self.outbox.flush_counts().await;
        let stopped = self.outbox.commit_or_error(lifecycle::stop(&self.scope, reason)).await;
        self.supervisor.finish_delivery().await;
        self.control.abort();
        let _ = self.control.await;
        let _ = std::fs::remove_file(self.config.data_dir().control());
        self.outbox.close().await;
        let _ = self.writer.join();
        stopped
    }

    /// Fails only if the agent cannot go on.
    async fn run_job(&mut self, job: ControlJob) -> Result<(), Error> {
        let (done, result) = match job {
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
            ("the command listener", death_after(async |agent| agent.control.abort()).await),
            ("the outbox's writer", death_after(async |agent| agent.outbox.close().await).await),
        ];
        for (part, error) in deaths {
            assert!(error.starts_with(part), "{error}");
        }
    }
}
