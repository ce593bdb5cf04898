//! The daemon's own log: a file for each day, and standard error.
//!
//! Only labtap's own lines are kept. They name links, counts and causes, and never quote traffic or
//! a credential. A library's lines might, so they are dropped.

use std::io::{self, Write};

use tracing::Level;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_appender::rolling::{RollingFileAppender, Rotation};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::layer;
use tracing_subscriber::prelude::*;

use crate::Config;
use crate::system::data_dir::DataDir;

const KEPT_FILES: usize = 14;

/// Lines beyond these are dropped, so that a stalled disk or pipe cannot hold up a link.
const QUEUED_LINES: usize = 512;

/// Flushes the log when dropped.
pub struct Logging {
    _writers: Vec<WorkerGuard>,
}

/// The day's file. The log's own thread opens it, so that the disk cannot delay the agent's start.
struct LogFile {
    folder: DataDir,
    file: Option<RollingFileAppender>,
    has_warned: bool,
}

impl Logging {
    /// Logs to standard error and to the data directory. Makes every file that this process
    /// creates from here on private to its user.
    pub fn for_agent(config: &Config) -> Self {
        #[cfg(unix)]
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
        Self::start(
            Level::INFO,
            Some(LogFile { folder: config.data_dir(), file: None, has_warned: false }),
        )
    }

    pub fn to_stderr(level: Level) -> Self {
        Self::start(level, None)
    }

    fn start(level: Level, file: Option<LogFile>) -> Self {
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

impl Write for LogFile {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.file.is_none() {
            self.file = self.open();
        }
        self.file.as_mut().map_or(Ok(line.len()), |file| file.write(line))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.as_mut().map_or(Ok(()), Write::flush)
    }
}

impl LogFile {
    fn open(&mut self) -> Option<RollingFileAppender> {
        // The agent reports a data directory that cannot be made.
        self.folder.create().ok()?;
        let logs = self.folder.logs();
        let file = RollingFileAppender::builder()
            .rotation(Rotation::DAILY)
            .filename_prefix("labtap")
            .filename_suffix("log")
            .max_log_files(KEPT_FILES)
            .build(&logs);
        if let Err(problem) = &file
            && !std::mem::replace(&mut self.has_warned, true)
        {
            tracing::warn!("cannot write a log in {}: {problem}", logs.display());
        }
        file.ok()
    }
}
