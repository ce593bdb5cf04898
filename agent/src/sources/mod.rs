//! Sources: each turns something that happens at the bench into submissions to the outbox.

mod answer;
pub(crate) mod applications;
mod capture;
mod context;
mod event_log;
mod folder;
pub(crate) mod host;
mod instrument;
mod link_monitor;
mod log;
mod monitoring;
mod poller;
mod printer;
mod relay;
mod stamp;
mod tap;

pub(crate) use context::Surroundings;

use crate::config::SourceSettings;
use crate::system::task::Task;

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
