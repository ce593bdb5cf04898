//! Starts the agent's parts, and stops them in order.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use labtap_protocols::audit::Scope;
use labtap_protocols::session::Outcome;
use serde_json::{Value, json};
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::control::{self, Answer, Handler, Request};
use crate::data_dir::Lock;
use crate::destinations::Delivery;
use crate::health::{Health, LinkStatus};
use crate::links::Budget;
use crate::outbox::{Ledger, Outbox, Policy};
use crate::sources::{Surroundings, lifecycle};
use crate::{Config, Error, local};

/// How long a stopping agent gives its destinations to take its last events.
const LAST_DELIVERY: Duration = Duration::from_secs(2);

/// A running agent.
pub struct Agent {
    desk: Arc<Desk>,
    sources: JoinSet<()>,
    stop_sources: CancellationToken,
    destinations: JoinSet<()>,
    finish_delivery: CancellationToken,
    stop_delivery: CancellationToken,
    control: tokio::task::JoinHandle<()>,
    writer: JoinHandle<()>,
    _workers: Vec<Worker>,
    _lock: Lock,
}

/// What answers the command line.
struct Desk {
    config: Config,
    health: Arc<Health>,
    outbox: Outbox,
    scope: Arc<Scope>,
}

impl Agent {
    /// Returns once the start is on disk and every listener that can be bound is.
    pub async fn start(config: Config) -> Result<Self, Error> {
        config.check_key()?;
        let data_dir = config.data_dir();
        data_dir.create()?;
        let lock = data_dir.lock()?;
        raise_file_limit();
        let key = data_dir.pseudonym_key(config.settings.pseudonym_key_file.as_deref())?;
        let start = |ledger: &mut Ledger| lifecycle::record_start(ledger, &config, &key);
        let ledger = Ledger::recover(&data_dir.outbox(), &Policy::of(&config), start)?;
        let scope = ledger.scope.clone();
        let (outbox, writer) = Outbox::start(ledger)?;

        let (health, mut sources, stop_sources) =
            (Arc::<Health>::default(), JoinSet::new(), CancellationToken::new());
        let surroundings = Surroundings {
            outbox: outbox.clone(),
            health: health.clone(),
            data_dir: data_dir.clone(),
            key,
            budget: Budget::default(),
            stop: stop_sources.clone(),
        };
        // Links that wait for the disk anyway have a thread apart from those that never may.
        let answering = Worker::start("answering")?;
        for settings in config.sources() {
            let runtime = if settings.answers() { answering.0.clone() } else { Handle::current() };
            let surroundings = surroundings.clone();
            let bind = async move { [crate::sources::start(&settings, &surroundings).await] };
            let [task] = runtime.spawn(bind).await.map_err(|_| Error::Died("a source"))?;
            sources.spawn_on(task, &runtime);
        }
        let mut workers = vec![answering];
        let (mut destinations, finish_delivery, stop_delivery) =
            (JoinSet::new(), CancellationToken::new(), CancellationToken::new());
        for destination in &config.settings.destinations {
            let delivery = Delivery::new(destination, &config, outbox.clone(), health.clone())?;
            let (finish, stop) = (finish_delivery.clone(), stop_delivery.clone());
            let worker = Worker::start("delivery")?;
            destinations.spawn_on(delivery.run(finish, stop), &worker.0);
            workers.push(worker);
        }

        let server = control::Server::bind(&data_dir).await?;
        tracing::info!("labtap {} started: {}", env!("CARGO_PKG_VERSION"), config.summary());
        let desk = Arc::new(Desk { config, health, outbox, scope });
        let control = tokio::spawn(server.run(desk.clone()));
        Ok(Self {
            desk,
            sources,
            stop_sources,
            destinations,
            finish_delivery,
            stop_delivery,
            control,
            writer,
            _workers: workers,
            _lock: lock,
        })
    }

    pub fn links(&self) -> Vec<LinkStatus> {
        self.desk.health.links()
    }

    /// Runs until `stop` gives a reason to. If any part ends first, so does the agent, with an
    /// error: half an agent would look healthy and record nothing.
    pub async fn run_until(
        mut self,
        stop: impl Future<Output = &'static str>,
    ) -> Result<(), Error> {
        let reason = tokio::select! {
            reason = stop => reason,
            Some(_) = self.sources.join_next() => return Err(Error::Died("a source")),
            Some(_) = self.destinations.join_next() => return Err(Error::Died("a destination")),
            _ = &mut self.control => return Err(Error::Died("the command listener")),
            () = self.desk.outbox.ended() => return Err(Error::Died("the outbox's writer")),
        };
        tracing::info!("stopping: {reason}");
        self.stop_sources.cancel();
        self.sources.join_all().await;
        let outbox = &self.desk.outbox;
        outbox.end_folds().await;
        let stopped = outbox.commit(lifecycle::stop(&self.desk.scope, reason)).await;

        self.finish_delivery.cancel();
        let _ = tokio::time::timeout(LAST_DELIVERY, async {
            while self.destinations.join_next().await.is_some() {}
        })
        .await;
        self.stop_delivery.cancel();
        self.destinations.join_all().await;
        self.control.abort();
        let _ = self.control.await;
        let _ = std::fs::remove_file(self.desk.config.data_dir().control());
        outbox.close().await;
        let result = self.desk.require(stopped);
        let _ = self.writer.join();
        result
    }
}

impl Desk {
    fn require(&self, outcome: Outcome) -> Result<(), Error> {
        match outcome {
            Outcome::Stored => Ok(()),
            Outcome::Failed => Err(Error::Refused(
                self.outbox.fault().unwrap_or_else(|| "the agent is stopping".into()),
            )),
        }
    }
}

impl Handler for Desk {
    async fn handle(&self, request: Request) -> Result<Answer, Error> {
        match request {
            Request::Status => Ok(Answer::Once(json!(self.health.of(&self.outbox)?))),
            Request::Trace { id } => self.health.view(&id).map(Answer::Trace),
            Request::RecordPayloadRead { sha256, user, reason } => {
                let read = local::payload_read(sha256, user, reason);
                self.require(self.outbox.commit(read).await).map(|()| Answer::Once(Value::Null))
            }
        }
    }
}

/// A thread with a runtime of its own, whose tasks may block without delaying a relay. It ends
/// when this is dropped.
struct Worker(
    Handle,
    #[expect(dead_code, reason = "dropping it is the signal")] oneshot::Sender<()>,
);

impl Worker {
    fn start(name: &str) -> Result<Self, Error> {
        let failed = |error| Error::System("start a thread", error);
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
        let (wanted, unwanted) = oneshot::channel();
        let worker = Self(runtime.handle().clone(), wanted);
        let run = move || {
            let _ = runtime.block_on(unwanted);
            // A name look-up may still be under way, and must not hold up the stop.
            runtime.shutdown_background();
        };
        std::thread::Builder::new().name(name.into()).spawn(run).map_err(failed)?;
        Ok(worker)
    }
}

/// A few full listeners need more files than the usual soft limit of 1,024.
fn raise_file_limit() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    }
}
