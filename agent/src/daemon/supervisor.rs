//! Starts and stops the sources and destinations, and owns the threads that they run on.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use labtap_protocols::audit::PseudonymKey;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::task::{Id, JoinSet};
use tokio_util::sync::CancellationToken;

use crate::config::{LocalSettings, SourceSettings};
use crate::destinations::{self, DestinationContext};
use crate::health::Health;
use crate::outbox::Outbox;
use crate::sources::{self, BoundSource, SourceContext};
use crate::system::budget::Budget;
use crate::system::data_dir::DataDir;
use crate::{Config, Error};

/// How long a stopping agent gives its destinations to take its last events.
const LAST_DELIVERY_TIME: Duration = Duration::from_secs(2);

pub(super) struct Supervisor {
    context: SourceContext,
    pub(super) sources: JoinSet<()>,
    running: HashMap<Id, (SourceSettings, CancellationToken)>,
    /// Whether a source ended by itself while others were being stopped.
    has_lost_source: bool,
    /// Relays and taps, and nothing else.
    wire_thread: RuntimeThread,
    /// `answer` links block on commits, so they get their own thread.
    answer_thread: RuntimeThread,
    pub(super) destinations: JoinSet<()>,
    delivery_threads: Vec<RuntimeThread>,
    finish: CancellationToken,
    stop: CancellationToken,
}

impl Supervisor {
    pub(super) fn new(
        outbox: &Outbox,
        health: &Arc<Health>,
        data_dir: &DataDir,
        key: PseudonymKey,
    ) -> Result<Self, Error> {
        Ok(Self {
            context: SourceContext {
                outbox: outbox.clone(),
                health: health.clone(),
                data_dir: data_dir.clone(),
                key,
                budget: Budget::default(),
                stop: CancellationToken::new(),
            },
            sources: JoinSet::new(),
            running: HashMap::new(),
            has_lost_source: false,
            wire_thread: RuntimeThread::start("wire")?,
            answer_thread: RuntimeThread::start("answering")?,
            destinations: JoinSet::new(),
            delivery_threads: Vec::new(),
            finish: CancellationToken::new(),
            stop: CancellationToken::new(),
        })
    }

    pub(super) fn key(&self) -> PseudonymKey {
        self.context.key.clone()
    }

    /// Starts and stops sources to match the configuration, then starts delivery. A source whose
    /// settings are unchanged keeps running.
    pub(super) async fn reconcile(
        &mut self,
        config: &Config,
        key: PseudonymKey,
    ) -> Result<(), Error> {
        let wanted = config.sources();
        let is_rekeyed = key.digest("") != self.context.key.digest("");
        self.stop_sources(|settings| is_rekeyed || !wanted.contains(settings)).await;
        self.context.key = key;
        self.start_sources(wanted).await?;
        self.start_delivery(config).await
    }

    /// Starts the sources that need no open outbox: relays, taps, and the routes for monitoring.
    pub(super) async fn start_before_outbox(&mut self, config: &Config) -> Result<(), Error> {
        let mut early = config.sources();
        early.retain(|source| {
            matches!(
                source,
                SourceSettings::Wire(_) | SourceSettings::Local(LocalSettings::Monitoring(_))
            )
        });
        for destination in &config.settings.destinations {
            self.context.health.add_destination(destination, None);
        }
        self.start_sources(early).await
    }

    async fn start_sources(&mut self, wanted: Vec<SourceSettings>) -> Result<(), Error> {
        for settings in wanted {
            if self.running.values().any(|(running, _)| *running == settings) {
                continue;
            }
            let runtime = match settings {
                SourceSettings::Wire(_) => self.wire_thread.runtime.clone(),
                SourceSettings::Local(LocalSettings::Answer(_)) => {
                    self.answer_thread.runtime.clone()
                }
                SourceSettings::Local(_) => Handle::current(),
            };
            let source = (settings.clone(), CancellationToken::new());
            let context = SourceContext { stop: source.1.clone(), ..self.context.clone() };
            let BoundSource(task) = runtime
                .spawn(sources::start(settings, context))
                .await
                .map_err(|_| Error::EndedEarly("a source"))?;
            self.running.insert(self.sources.spawn_on(task, &runtime).id(), source);
        }
        Ok(())
    }

    pub(super) async fn start_delivery(&mut self, config: &Config) -> Result<(), Error> {
        let SourceContext { outbox, health, .. } = &self.context;
        let mut cursors = outbox.cursors().await;
        health.forget_destinations();
        for destination in &config.settings.destinations {
            let context = DestinationContext::new(
                destination,
                cursors.remove(&*destination.id),
                outbox,
                health,
            );
            if !destination.offline {
                let thread = RuntimeThread::start("delivery")?;
                let task =
                    destinations::start(context, config, self.finish.clone(), self.stop.clone());
                self.destinations.spawn_on(task, &thread.runtime);
                self.delivery_threads.push(thread);
            }
        }
        Ok(())
    }

    /// Waits until a source or destination ends without being told to. Returns which of the two it
    /// was.
    pub(super) async fn unexpected_end(&mut self) -> &'static str {
        tokio::select! {
            () = async {}, if self.has_lost_source => "a source",
            Some(_) = self.sources.join_next() => "a source",
            Some(_) = self.destinations.join_next() => "a destination",
            else => std::future::pending().await,
        }
    }

    pub(super) async fn stop_sources(&mut self, is_unwanted: impl Fn(&SourceSettings) -> bool) {
        let unwanted = self.running.values().filter(|(settings, _)| is_unwanted(settings));
        unwanted.for_each(|(_, stop)| stop.cancel());
        while self.running.values().any(|(_, stop)| stop.is_cancelled())
            && let Some(ended) = self.sources.join_next_with_id().await
        {
            let id = ended.map_or_else(|error| error.id(), |(id, ())| id);
            let source = self.running.remove(&id);
            self.has_lost_source |= source.is_none_or(|(_, stop)| !stop.is_cancelled());
        }
        self.context.health.forget_stopped_links();
    }

    pub(super) async fn finish_delivery(&mut self) {
        self.finish.cancel();
        let finished = async { while self.destinations.join_next().await.is_some() {} };
        let _ = tokio::time::timeout(LAST_DELIVERY_TIME, finished).await;
        self.stop_delivery().await;
    }

    pub(super) async fn stop_delivery(&mut self) {
        std::mem::take(&mut self.stop).cancel();
        while self.destinations.join_next().await.is_some() {}
        self.delivery_threads.clear();
    }
}

/// A thread with a runtime of its own, so that its tasks and those of other threads cannot delay
/// each other. It ends when this is dropped.
struct RuntimeThread {
    runtime: Handle,
    _wanted: oneshot::Sender<()>,
}

impl RuntimeThread {
    fn start(name: &str) -> Result<Self, Error> {
        let failed = |error| Error::System("start a thread", error);
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
        let (wanted, unwanted) = oneshot::channel();
        let thread = Self { runtime: runtime.handle().clone(), _wanted: wanted };
        let run = move || {
            let _ = runtime.block_on(unwanted);
            // A name look-up may still be under way, and must not hold up the stop.
            runtime.shutdown_background();
        };
        std::thread::Builder::new().name(name.into()).spawn(run).map_err(failed)?;
        Ok(thread)
    }
}
