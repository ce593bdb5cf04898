//! Sources: each turns something that happens at the bench into submissions to the outbox.

pub(crate) mod applications;
mod event_log;
mod folder;
mod host;
pub(crate) mod instrument;
pub(crate) mod lifecycle;
mod log;
mod monitoring;
mod poller;
mod printer;
mod stamp;
mod wire;

use std::pin::Pin;
use std::sync::Arc;

use labtap_protocols::audit::PseudonymKey;
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;

use crate::config::SourceSettings;
use crate::data_dir::DataDir;
use crate::health::Health;
use crate::links::Budget;
use crate::outbox::Outbox;

/// A source at work. It ends only when it is told to stop.
pub(crate) type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// What every source is given.
#[derive(Clone)]
pub(crate) struct Surroundings {
    pub(crate) outbox: Outbox,
    pub(crate) health: Arc<Health>,
    pub(crate) data_dir: DataDir,
    pub(crate) key: PseudonymKey,
    pub(crate) budget: Budget,
    pub(crate) stop: CancellationToken,
}

/// Binds a source's listeners, and returns the task that runs it.
pub(crate) async fn start(settings: &SourceSettings, surroundings: &Surroundings) -> Task {
    match settings {
        SourceSettings::Instrument(instrument) => instrument::start(instrument, surroundings).await,
        SourceSettings::Printer(printer) => printer::start(printer, surroundings).await,
        SourceSettings::Log(log) => log::start(log, surroundings),
        SourceSettings::Folder(folder) => folder::start(folder, surroundings),
        SourceSettings::Host(host) => host::start(host, &surroundings.data_dir.0, surroundings),
        SourceSettings::Monitoring(settings) => monitoring::start(settings, surroundings).await,
        SourceSettings::Applications(applications) => {
            applications::start(applications, surroundings).await
        }
    }
}

impl Surroundings {
    /// Each note whose key starts with `prefix`, by the rest of its key. No id holds a line feed,
    /// so a prefix that has one matches the notes of one source alone.
    fn recall_all<T: DeserializeOwned>(&self, prefix: &str) -> Vec<(String, T)> {
        let notes = self.outbox.read(|reader| reader.notes(prefix)).unwrap_or_default().into_iter();
        notes.filter_map(|(rest, value)| Some((rest, serde_json::from_str(&value).ok()?))).collect()
    }

    /// What a source noted in an earlier run.
    fn recall<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        serde_json::from_str(&self.outbox.read(|reader| reader.note(key)).ok()??).ok()
    }
}

fn until_stopped(stop: CancellationToken, work: impl Future<Output = ()> + Send + 'static) -> Task {
    Box::pin(async move { stop.run_until_cancelled(work).await.unwrap_or_default() })
}
