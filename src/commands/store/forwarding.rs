use std::io::{Write, stdout};

use clap::{Args, Subcommand};
use labtap_protocols::formats::clqms;
use labtap_store::MirrorLayout;

use crate::args::parse_reason;
use crate::args::store::{StoreArgs, local_actor};

#[derive(Args)]
pub(crate) struct Skip {
    #[command(flatten)]
    store: StoreArgs,
    /// The destination or mirror that refuses an event
    #[arg(long, value_name = "ID")]
    destination: String,
    /// The reason, which is recorded in the audit event
    #[arg(long, value_parser = parse_reason)]
    reason: String,
}

#[derive(Subcommand)]
pub(crate) enum Mirror {
    /// Print the SQL that creates a layout's tables
    Ddl {
        /// The layout: clqms, clqms-log-types or lims-pro
        layout: MirrorLayout,
    },
    /// Print the entries to add to CLQMS's event_id.json for labtap's own event codes
    EventIds,
}

impl Skip {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let held = self.store.open()?.skip(&local_actor(), &self.destination, &self.reason)?;
        Ok(writeln!(
            stdout(),
            "skipped seq {} of stream {}, which stays in the store",
            held.seq,
            held.stream
        )?)
    }
}

impl Mirror {
    pub(super) fn run(self) -> anyhow::Result<()> {
        Ok(match self {
            Self::Ddl { layout } => write!(stdout(), "{}", layout.ddl()),
            Self::EventIds => writeln!(stdout(), "{:#}", clqms::added_codes()),
        }?)
    }
}
