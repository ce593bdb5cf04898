//! The daemon's own log: a file for each day, and standard error.
//!
//! Only labtap's own lines are kept. They name links, counts and causes, and never quote traffic or
//! a credential. A library's lines might, so they are dropped.

use tracing::Level;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_appender::rolling::{RollingFileAppender, Rotation};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::layer;
use tracing_subscriber::prelude::*;

use crate::Config;

const KEPT_FILES: usize = 14;

/// Lines beyond these are dropped, so that a stalled disk or pipe cannot hold up a link.
const QUEUED_LINES: usize = 512;

/// Flushes the log when dropped.
pub struct Logging {
    _writers: Vec<WorkerGuard>,
}

impl Logging {
    /// Logs to standard error and to the data directory. Makes every file that this process
    /// creates from here on private to its user.
    pub fn for_agent(config: &Config) -> Self {
        #[cfg(unix)]
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
        let logs = config.data_dir().logs();
        // The agent reports a data directory that cannot be made.
        let _ = config.data_dir().create();
        let file = RollingFileAppender::builder()
            .rotation(Rotation::DAILY)
            .filename_prefix("labtap")
            .filename_suffix("log")
            .max_log_files(KEPT_FILES)
            .build(&logs);
        // Start even if the log cannot be written. The lab's links matter more.
        let problem = file.as_ref().err().map(ToString::to_string);
        let logging = Self::start(Level::INFO, file.ok());
        if let Some(problem) = problem {
            tracing::warn!("cannot write a log in {}: {problem}", logs.display());
        }
        logging
    }

    pub fn to_stderr(level: Level) -> Self {
        Self::start(level, None)
    }

    fn start(level: Level, file: Option<RollingFileAppender>) -> Self {
        let queue =
            || NonBlockingBuilder::default().buffered_lines_limit(QUEUED_LINES).thread_name("log");
        let outputs =
            [Some(queue().finish(std::io::stderr())), file.map(|file| queue().finish(file))];
        let (writers, guards): (Vec<_>, Vec<_>) = outputs.into_iter().flatten().unzip();
        let layers: Vec<_> = writers
            .into_iter()
            .map(|writer| layer().with_target(false).with_writer(writer))
            .collect();
        // This fails only if the program has already set up a log. That one then stays in use.
        let _ = tracing_subscriber::registry()
            .with(layers)
            .with(Targets::new().with_target("labtap", level))
            .try_init();
        Self { _writers: guards }
    }
}
