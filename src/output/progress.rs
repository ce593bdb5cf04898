//! A progress bar on standard error. It is shown only on a terminal, and not for very short work.

use std::io::Read;
use std::path::Path;

use indicatif::{ProgressBar, ProgressStyle};

pub(crate) struct Progress(ProgressBar);

impl Progress {
    pub(crate) fn of_events(doing: &'static str) -> Self {
        Self::new(doing, "{msg} {wide_bar} {human_pos} events, {eta} left")
    }

    pub(crate) fn of_file(doing: &'static str, path: &Path) -> Self {
        let progress = Self::new(doing, "{msg} {wide_bar} {bytes}, {eta} left");
        if let Ok(file) = path.metadata() {
            progress.0.update(|state| state.set_len(file.len()));
        }
        progress
    }

    /// A `total` of 0 means that the total is unknown.
    pub(crate) fn show(&self, done: u64, total: u64) {
        if done > 0 && done.is_multiple_of(512) || done >= self.0.position() + 512 {
            self.0.update(|state| {
                state.set_pos(done);
                state.set_len(if total > 0 { total } else { u64::MAX });
            });
        }
    }

    pub(crate) fn wrap_reader<R: Read>(&self, file: R) -> impl Read + use<R> {
        self.0.wrap_read(file)
    }

    fn new(doing: &'static str, template: &str) -> Self {
        let style =
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        Self(ProgressBar::no_length().with_style(style).with_message(doing))
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
