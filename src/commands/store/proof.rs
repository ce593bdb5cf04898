use std::io::{self, Write, stdout};
use std::path::PathBuf;

use anyhow::anyhow;
use clap::{Args, Subcommand};
use labtap_common::files::text_file;
use labtap_store::{PublicKey, Verified};

use crate::args::reason;
use crate::args::store::{Data, actor, public_key};
use crate::output::progress::Progress;
use crate::output::{counted, printable, verified};

#[derive(Args)]
pub(crate) struct Verify {
    #[command(flatten)]
    data: Data,
    /// Also trust this public key, or the one in this file; may be repeated
    #[arg(long, value_name = "KEY", value_parser = public_key)]
    public_key: Vec<PublicKey>,
}

#[derive(Args)]
pub(crate) struct Checkpoint {
    #[command(flatten)]
    data: Data,
    /// After a restore: put on record, with this reason, that earlier checkpoints no longer hold
    #[arg(long, value_name = "REASON", value_parser = reason)]
    accept_loss: Option<String>,
}

#[derive(Subcommand)]
pub(crate) enum Key {
    /// Print the public key that checks checkpoints, archives and bundles
    Public(Data),
    /// Print a site's pseudonym key, for an agent's pseudonym_key_file; this is audited
    Site {
        #[command(flatten)]
        data: Data,
        #[arg(long)]
        site: String,
    },
    /// Take the pseudonym key that a site's agents already use
    Import {
        #[command(flatten)]
        data: Data,
        #[arg(long)]
        site: String,
        file: PathBuf,
    },
}

impl Verify {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let progress = Progress::of_events("checking");
        let checked = self
            .data
            .open()?
            .verify(&self.public_key, &mut |done, total| progress.show(done, total))?;
        drop(progress);
        Ok(report(&checked)?)
    }
}

impl Checkpoint {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let file = self.data.open()?.checkpoint(&actor(), self.accept_loss.as_deref())?;
        let said = file.map_or("nothing has happened since the last checkpoint".into(), |file| {
            format!("wrote {}", file.display())
        });
        Ok(writeln!(stdout(), "{said}")?)
    }
}

impl Key {
    pub(super) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Public(data) => writeln!(stdout(), "{}", data.open()?.public_key()?)?,
            Self::Site { data, site } => {
                writeln!(stdout(), "{}", data.create()?.site_key(&actor(), &site)?)?
            }
            Self::Import { data, site, file } => {
                let key = text_file::read_secret(&file)
                    .map_err(|error| anyhow!("cannot read {}: {error}", file.display()))?;
                data.create()?.import_site_key(&actor(), &site, &key)?;
            }
        }
        Ok(())
    }
}

pub(super) fn report(checked: &Verified) -> io::Result<()> {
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
    verified(&mut out, &checked.chains)
}
