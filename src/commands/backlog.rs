//! Commands for undelivered events: deliver them in a file, or skip one that is refused.

use std::io::{Write, stdout};
use std::path::PathBuf;

use clap::{Args, Subcommand};

use crate::args::{ConfigFile, parse_reason};
use crate::output::counted;
use crate::output::progress::Progress;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Write everything that is waiting for a store to a new file, for `labtap store import`
    Export {
        #[command(flatten)]
        file: ConfigFile,
        /// The file to create
        #[arg(value_name = "FILE")]
        to: PathBuf,
        /// The store's id in the configuration; needed if there are several stores
        #[arg(long, value_name = "ID")]
        destination: Option<String>,
    },
    /// Read the store's receipt; events count as delivered only after this step
    Receipt {
        #[command(flatten)]
        file: ConfigFile,
        /// The receipt file that `labtap store import` wrote
        #[arg(value_name = "FILE")]
        from: PathBuf,
    },
}

#[derive(Args)]
pub(super) struct Skip {
    #[command(flatten)]
    file: ConfigFile,
    /// The destination that refuses an event
    #[arg(long, value_name = "ID")]
    destination: String,
    /// The reason, which is recorded in the audit event
    #[arg(long, value_parser = parse_reason)]
    reason: String,
}

impl Command {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let message = match self {
            Self::Export { file, to, destination } => {
                let progress = Progress::of_events("writing");
                let count =
                    file.open()?.export_backlog(destination.as_deref(), &to, |done, total| {
                        progress.show(done, total)
                    })?;
                format!(
                    "wrote {} to {}\nnext: `labtap store import` at the store, and bring its receipt back",
                    counted(count, "event"),
                    to.display()
                )
            }
            Self::Receipt { file, from } => crate::process::runtime::block_on(async {
                Ok(file.open()?.accept_receipt(&from).await?)
            })?,
        };
        Ok(writeln!(stdout(), "{message}")?)
    }
}

impl Skip {
    pub(super) fn run(self) -> anyhow::Result<()> {
        Ok(writeln!(stdout(), "{}", self.file.open()?.skip(&self.destination, &self.reason)?)?)
    }
}
