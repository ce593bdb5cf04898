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
    /// The person who approved the purge
    #[arg(long, value_name = "NAME")]
    approved_by: String,
    /// The change ticket for the purge
    #[arg(long, value_name = "TICKET")]
    change_ticket: String,
}

#[derive(Args)]
pub(crate) struct ReasonArgs {
    /// The reason, which is recorded in the audit event
    #[arg(long, value_parser = parse_reason)]
    reason: String,
}

#[derive(Subcommand)]
pub(crate) enum Hold {
    /// Place a legal hold, so that matching events are not archived or purged; with no filter, it
    /// covers all events
    Add {
        #[command(flatten)]
        store: StoreArgs,
        #[command(flatten)]
        filters: FilterArgs,
        #[command(flatten)]
        why: ReasonArgs,
    },
    /// List the legal holds
    List(StoreArgs),
    /// End a legal hold
    Release {
        #[command(flatten)]
        store: StoreArgs,
        /// The hold's id, as `hold list` shows it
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
    /// A patient's real id; the store keeps only its pseudonym
    #[arg(long, value_name = "ID")]
    patient: Option<String>,
    /// A sample's id
    #[arg(long, value_name = "ID")]
    sample: Option<String>,
    /// The id of any other kind of record (entity)
    #[arg(long, value_name = "ID")]
    record: Option<String>,
    /// Reopen the record, so that it is no longer marked as closed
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
