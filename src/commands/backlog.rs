//! What an operator does about events that wait: carry them by hand, or pass over one.

use std::io::{Write, stdout};
use std::path::PathBuf;

use clap::{Args, Subcommand};

use crate::args::{ConfigFile, parse_reason};
use crate::output::counted;
use crate::output::progress::Progress;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Write all that waits for a store to a new file, for `labtap store import`
    Export {
        #[command(flatten)]
        file: ConfigFile,
        #[arg(value_name = "FILE")]
        to: PathBuf,
        /// The store's id, where the configuration has several
        #[arg(long, value_name = "ID")]
        destination: Option<String>,
    },
    /// Take in the store's receipt; only then do the events count as delivered
    Receipt {
        #[command(flatten)]
        file: ConfigFile,
        #[arg(value_name = "FILE")]
        from: PathBuf,
    },
}

#[derive(Args)]
pub(super) struct Skip {
    #[command(flatten)]
    file: ConfigFile,
    /// The destination that holds an event
    #[arg(long, value_name = "ID")]
    destination: String,
    /// Why, for the audit event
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
