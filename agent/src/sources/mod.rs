//! Sources: each turns something that happens at the bench into submissions to the outbox.

mod answer;
pub(crate) mod applications;
mod capture;
mod context;
mod event_log;
mod file_stamp;
mod folder;
pub(crate) mod host;
mod instrument;
mod link_monitor;
mod log;
mod monitoring;
mod poller;
mod printer;
mod relay;
mod tap;

pub(crate) use context::SourceContext;

use crate::config::SourceSettings;
use crate::system::task::Task;

/// Binds a source's listeners, and returns the task that runs it.
pub(crate) async fn start(settings: &SourceSettings, context: &SourceContext) -> Task {
    match settings {
        SourceSettings::Instrument(instrument) => instrument::start(instrument, context).await,
        SourceSettings::Printer(printer) => printer::start(printer, context).await,
        SourceSettings::Log(log) => log::start(log, context),
        SourceSettings::Folder(folder) => folder::start(folder, context),
        SourceSettings::Host(host) => host::start(host, &context.data_dir.0, context),
        SourceSettings::Monitoring(settings) => monitoring::start(settings, context).await,
        SourceSettings::Applications(applications) => {
            applications::start(applications, context).await
        }
    }
}
