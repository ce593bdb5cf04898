use std::io::{Write, stdout};

use anyhow::ensure;
use clap::{ArgGroup, Args, Subcommand};

use crate::args::parse_reason;
use crate::args::store::{FilterArgs, StoreArgs, local_actor};
use crate::output::{counted, table};

#[derive(Args)]
pub(crate) struct Purge {
    #[command(flatten)]
    store: StoreArgs,
    /// Who approved it
    #[arg(long, value_name = "NAME")]
    approved_by: String,
    /// The change ticket that it is done under
    #[arg(long, value_name = "TICKET")]
    change_ticket: String,
}

#[derive(Args)]
pub(crate) struct ReasonArgs {
    /// Why, for the audit event
    #[arg(long, value_parser = parse_reason)]
    reason: String,
}

#[derive(Subcommand)]
pub(crate) enum Hold {
    /// Keep the events that match from archive and purge; with no filter, all
    Add {
        #[command(flatten)]
        store: StoreArgs,
        #[command(flatten)]
        filters: FilterArgs,
        #[command(flatten)]
        why: ReasonArgs,
    },
    /// List the holds
    List(StoreArgs),
    /// End a hold
    Release {
        #[command(flatten)]
        store: StoreArgs,
        #[arg(long)]
        id: i64,
        #[command(flatten)]
        why: ReasonArgs,
    },
}

#[derive(Args)]
#[command(group(ArgGroup::new("which").required(true).args(["patient", "sample", "record"])))]
pub(crate) struct Close {
    #[command(flatten)]
    store: StoreArgs,
    /// A patient's real id, of which only the pseudonym is kept
    #[arg(long, value_name = "ID")]
    patient: Option<String>,
    #[arg(long, value_name = "ID")]
    sample: Option<String>,
    /// Any other entity's id
    #[arg(long, value_name = "ID")]
    record: Option<String>,
    /// Take the mark off
    #[arg(long)]
    reopen: bool,
    #[command(flatten)]
    why: ReasonArgs,
}

pub(super) fn archive(store: &StoreArgs) -> anyhow::Result<()> {
    let mut total = 0;
    store.open()?.archive(&local_actor(), &mut |manifest, count| {
        total += count;
        let _ = writeln!(stdout(), "{}: {}", manifest.display(), counted(count, "event"));
    })?;
    writeln!(stdout(), "archived {}", counted(total, "event"))?;
    if total == 0 {
        writeln!(
            stdout(),
            "an event's age counts from when it was received, unless retention.trust_event_time is set"
        )?;
    }
    Ok(())
}

impl Purge {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let count =
            self.store.open()?.purge(&local_actor(), &self.approved_by, &self.change_ticket)?;
        Ok(writeln!(stdout(), "purged {}", counted(count, "event"))?)
    }
}

impl Hold {
    pub(super) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Add { store, filters, why } => {
                let (id, count) =
                    store.open()?.apply_hold(&local_actor(), filters.pairs, &why.reason)?;
                writeln!(
                    stdout(),
                    "hold {id} covers {} now",
                    counted(count.cast_unsigned(), "event")
                )?;
            }
            Self::Release { store, id, why } => {
                store.open()?.release_hold(&local_actor(), id, &why.reason)?
            }
            Self::List(store) => {
                let mut rows =
                    vec![["ID", "PLACED", "RELEASED", "COVERS", "REASON"].map(String::from)];
                rows.extend(store.open()?.holds()?.into_iter().map(|hold| {
                    let released = hold.released.map_or("-".into(), |time| format!("{time:.0}"));
                    [
                        hold.id.to_string(),
                        format!("{:.0}", hold.created),
                        released,
                        serde_json::Value::from(hold.filters).to_string(),
                        hold.reason,
                    ]
                }));
                table(&mut stdout(), &rows)?;
            }
        }
        Ok(())
    }
}

impl Close {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let named = [("patient", self.patient), ("sample", self.sample), ("record", self.record)];
        named.into_iter().filter_map(|(kind, id)| Some((kind, id?))).try_for_each(|(kind, id)| {
            ensure!(!id.trim().is_empty(), "the id is empty");
            Ok(self.store.open()?.set_closed(
                &local_actor(),
                kind,
                id.trim(),
                !self.reopen,
                &self.why.reason,
            )?)
        })
    }
}
