use std::io::{Write, stdout};
use std::path::PathBuf;

use clap::Args;
use labtap_store::{IfAbsent, Location};

use super::proof;
use crate::args::store::{local_actor, open};
use crate::output::progress::Progress;

#[derive(Args)]
struct OwnerArgs {
    /// The database's URL, with a PostgreSQL role that may create tables
    #[arg(long, value_name = "URL", env = "LABTAP_DATABASE_URL", hide_env_values = true)]
    database_url: String,
}

#[derive(Args)]
pub(crate) struct Migrate {
    #[command(flatten)]
    owner: OwnerArgs,
    /// Give this existing PostgreSQL role the rights to run the store, but not to change or remove
    /// an event
    #[arg(long, value_name = "ROLE")]
    runtime_role: Option<String>,
}

#[derive(Args)]
pub(crate) struct Move {
    /// The store's folder; its keys and checkpoints stay there after the move
    #[arg(long, value_name = "DIR", env = "LABTAP_STORE_DATA_DIR")]
    data_dir: PathBuf,
    #[command(flatten)]
    owner: OwnerArgs,
}

impl Migrate {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let store = open(
            &Location { data_dir: None, database_url: Some(self.owner.database_url) },
            IfAbsent::Create,
        )?;
        if let Some(role) = &self.runtime_role {
            store.grant_runtime_role(role)?;
        }
        Ok(writeln!(stdout(), "the tables are up to date")?)
    }
}

impl Move {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let store = open(&Location::embedded(&self.data_dir), IfAbsent::Fail)?;
        let progress = Progress::of_events("moving");
        let checked =
            store.move_to(&self.owner.database_url, &local_actor(), &mut |done, total| {
                progress.show(done, total)
            })?;
        drop(progress);
        proof::print_verified(&checked)?;
        Ok(writeln!(
            stdout(),
            "from now on, give --database-url beside --data-dir; store.db is left as it was"
        )?)
    }
}
