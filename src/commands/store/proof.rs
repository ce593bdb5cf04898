use std::io::{self, Write, stdout};
use std::path::PathBuf;

use anyhow::anyhow;
use clap::{Args, Subcommand};
use labtap_common::files::text_file;
use labtap_store::{PublicKey, VerifyReport};

use crate::args::parse_reason;
use crate::args::store::{StoreArgs, local_actor, parse_public_key};
use crate::output::progress::Progress;
use crate::output::{counted, printable, write_verified};

#[derive(Args)]
pub(crate) struct Verify {
    #[command(flatten)]
    store: StoreArgs,
    /// Also trust this public key, given as text or as a file that contains it; may be repeated
    #[arg(long, value_name = "KEY", value_parser = parse_public_key)]
    public_key: Vec<PublicKey>,
}

#[derive(Args)]
pub(crate) struct Checkpoint {
    #[command(flatten)]
    store: StoreArgs,
    /// Use after restoring a backup: record, with this reason, that earlier checkpoints no longer
    /// match the store
    #[arg(long, value_name = "REASON", value_parser = parse_reason)]
    accept_loss: Option<String>,
}

#[derive(Subcommand)]
pub(crate) enum Key {
    /// Print the public key that checks checkpoints, archives and bundles
    Public(StoreArgs),
    /// Print a site's pseudonym key, for an agent's pseudonym_key_file; an audit event records this
    Site {
        #[command(flatten)]
        store: StoreArgs,
        /// The site's id, such as SITE-001
        #[arg(long)]
        site: String,
    },
    /// Import the pseudonym key that a site's agents already use
    Import {
        #[command(flatten)]
        store: StoreArgs,
        /// The site's id, such as SITE-001
        #[arg(long)]
        site: String,
        /// The file that contains the key
        file: PathBuf,
    },
}

impl Verify {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let progress = Progress::of_events("checking");
        let checked = self
            .store
            .open()?
            .verify(&self.public_key, &mut |done, total| progress.show(done, total))?;
        drop(progress);
        Ok(print_verified(&checked)?)
    }
}

impl Checkpoint {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let file = self.store.open()?.checkpoint(&local_actor(), self.accept_loss.as_deref())?;
        let message = file
            .map_or("nothing has happened since the last checkpoint".into(), |file| {
                format!("wrote {}", file.display())
            });
        Ok(writeln!(stdout(), "{message}")?)
    }
}

impl Key {
    pub(super) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Public(store) => writeln!(stdout(), "{}", store.open()?.public_key()?)?,
            Self::Site { store, site } => {
                writeln!(stdout(), "{}", store.open_or_create()?.site_key(&local_actor(), &site)?)?
            }
            Self::Import { store, site, file } => {
                let key = text_file::read_secret(&file)
                    .map_err(|error| anyhow!("cannot read {}: {error}", file.display()))?;
                store.open_or_create()?.import_site_key(&local_actor(), &site, &key)?;
            }
        }
        Ok(())
    }
}

pub(super) fn print_verified(checked: &VerifyReport) -> io::Result<()> {
    let mut out = stdout().lock();
    for (flag, count) in &checked.flagged {
        writeln!(out, "flagged, though well chained: {} ({flag})", counted(*count, "event"))?;
    }
    checked.remarks.iter().try_for_each(|remark| writeln!(out, "note: {}", printable(remark)))?;
    if let Some(time) = checked.last_checkpoint {
        writeln!(
            out,
            "held to {}, the last of {time:.0}",
            counted(checked.checkpoints, "signed checkpoint")
        )?;
    }
    if checked.payloads > 0 {
        writeln!(out, "matched to their hashes: {}", counted(checked.payloads, "payload"))?;
    }
    write_verified(&mut out, &checked.chains)
}
