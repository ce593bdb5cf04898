use std::io::{BufReader, BufWriter, IsTerminal, Write, stdout};
use std::path::PathBuf;

use anyhow::{anyhow, ensure};
use clap::Args;
use labtap_common::files;
use labtap_protocols::audit::Hash;
use labtap_store::ExportFormat;

use crate::args::open_file;
use crate::args::store::{FilterArgs, StoreArgs, local_actor};
use crate::output::counted;
use crate::output::progress::Progress;

#[derive(Args)]
pub(crate) struct Export {
    #[command(flatten)]
    store: StoreArgs,
    /// The format: jsonl, csv, pdf, bundle, fhir, clqms or audit-entry
    #[arg(long, default_value = "jsonl")]
    format: ExportFormat,
    #[command(flatten)]
    filters: FilterArgs,
    /// Write to this new file instead of standard output
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Import {
    #[command(flatten)]
    store: StoreArgs,
    /// The file that `labtap backlog export` wrote
    file: PathBuf,
    /// Write the receipt to this file [default: FILE.receipt]
    #[arg(long, value_name = "FILE")]
    receipt: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Payload {
    #[command(flatten)]
    store: StoreArgs,
    /// The payload's hash, from `payload.sha256` in its event
    sha256: Hash,
    /// Why you are reading it; this is recorded in the audit event
    #[arg(long)]
    reason: Option<String>,
}

impl Export {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let store = self.store.open()?;
        let progress = Progress::of_events("exporting");
        // Hide the progress bar if the events go to the terminal, where the two would mix.
        let is_quiet = self.output.is_none() && stdout().is_terminal();
        let export = |out: &mut dyn Write| {
            let mut show = |done, total| {
                if !is_quiet {
                    progress.show(done, total);
                }
            };
            store.export(
                &local_actor(),
                self.format,
                self.filters.pairs,
                &mut BufWriter::with_capacity(64 << 10, out),
                &mut show,
            )
        };
        let Some(path) = &self.output else {
            ensure!(
                !is_quiet || self.format != ExportFormat::Pdf,
                "cannot write a PDF to a terminal\n  help: name a file with --output"
            );
            return Ok(export(&mut stdout().lock())?);
        };
        let mut file = files::create_new(path)
            .map_err(|error| anyhow!("cannot create {}: {error}", path.display()))?;
        export(&mut file).inspect_err(|_| drop(std::fs::remove_file(path)))?;
        Ok(file.sync_all()?)
    }
}

impl Import {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let progress = Progress::of_file("importing", &self.file);
        let mut receipt = Vec::new();
        let mut backlog = BufReader::new(progress.wrap_reader(open_file(&self.file)?));
        let (count, is_refused) =
            self.store.open()?.import(&local_actor(), &mut backlog, &mut receipt)?;
        drop(progress);
        let path = self.receipt.unwrap_or_else(|| self.file.with_added_extension("receipt"));
        files::replace(&path, &receipt).map_err(|error| {
            anyhow!(
                "cannot write {}: {error}\n  help: import again, and name another file with --receipt",
                path.display()
            )
        })?;
        writeln!(
            stdout(),
            "the store holds {} of the file\nnext: take {} to the agent, for `labtap backlog receipt`",
            counted(count, "event"),
            path.display()
        )?;
        ensure!(
            !is_refused,
            "the rest of the file does not follow from the events in the store\n  help: give the receipt to the agent, which tells it about this, and then export again"
        );
        Ok(())
    }
}

impl Payload {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let bytes = self.store.open()?.payload(&local_actor(), self.sha256, self.reason)?;
        Ok(stdout().write_all(&bytes).and_then(|()| stdout().flush())?)
    }
}
