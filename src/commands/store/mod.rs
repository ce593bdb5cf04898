//! `labtap store`.

mod access;
mod database;
mod events;
mod outlets;
mod proof;
mod retention;
mod serve;

use std::path::PathBuf;

use clap::{Args, Subcommand};
use labtap_store::{Actor, Error, IfAbsent, Location, Store};
pub(super) use proof::public_key;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Run the store
    Serve(serve::Serve),
    /// Show the agents, destinations and mirrors; non-zero when a destination fails or a check has
    Status(outlets::Status),
    /// Print a code with which an agent enrols
    Invite(access::Invite),
    /// Create, list and revoke programs' tokens
    #[command(subcommand)]
    Token(access::Token),
    /// Add and change the people who sign in
    #[command(subcommand)]
    User(access::User),
    /// The key that checks signatures, and the sites' pseudonym keys
    #[command(subcommand)]
    Key(proof::Key),
    /// Write events; by default every exact line, each stream in order
    Export(events::Export),
    /// Take in a backlog that was carried by hand, and write its receipt
    Import(events::Import),
    /// Write a forwarded payload's exact bytes; the read is audited
    Payload(events::Payload),
    /// Check every chain, search column, payload and checkpoint; non-zero when one is broken
    Verify(proof::Verify),
    /// Sign every stream's head now
    Checkpoint(proof::Checkpoint),
    /// Copy expired events into signed, compressed files
    Archive(Data),
    /// Remove the events that are archived, expired and not held
    Purge(retention::Purge),
    /// Place, list and release legal holds
    #[command(subcommand)]
    Hold(retention::Hold),
    /// Mark a record closed, so that a person's access to it is an anomaly
    Close(retention::Close),
    /// Pass over the one event that a destination or mirror refuses; this is audited
    Skip(outlets::Skip),
    /// Print what a mirror's target needs
    #[command(subcommand)]
    Mirror(outlets::Mirror),
    /// Create or update the tables in PostgreSQL, as their owner
    Migrate(database::Migrate),
    /// Move a stopped SQLite store into an empty PostgreSQL database
    Move(database::Move),
}

#[derive(Args)]
#[group(id = "store", required = true, multiple = true)]
pub(super) struct Data {
    /// The store's folder
    #[arg(long, value_name = "DIR", env = "LABTAP_STORE_DATA_DIR")]
    data_dir: Option<PathBuf>,
    /// Keep the events in PostgreSQL: postgres://USER:PASSWORD@HOST/DATABASE
    #[arg(long, value_name = "URL", env = "LABTAP_DATABASE_URL", hide_env_values = true)]
    database_url: Option<String>,
}

/// The list's parameters.
#[derive(Args)]
pub(super) struct Filters {
    /// Only events that match, such as sampleId=S1001 or fromDate=2026-01-01; may be repeated
    #[arg(long = "filter", value_name = "NAME=VALUE", value_parser = pair)]
    pairs: Vec<(String, String)>,
}

impl Command {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let done = match self {
            Self::Serve(command) => command.run(),
            Self::Status(command) => command.run(),
            Self::Invite(command) => command.run(),
            Self::Token(command) => command.run(),
            Self::User(command) => command.run(),
            Self::Key(command) => command.run(),
            Self::Export(command) => command.run(),
            Self::Import(command) => command.run(),
            Self::Payload(command) => command.run(),
            Self::Verify(command) => command.run(),
            Self::Checkpoint(command) => command.run(),
            Self::Archive(data) => retention::archive(&data),
            Self::Purge(command) => command.run(),
            Self::Hold(command) => command.run(),
            Self::Close(command) => command.run(),
            Self::Skip(command) => command.run(),
            Self::Mirror(command) => command.run(),
            Self::Migrate(command) => command.run(),
            Self::Move(command) => command.run(),
        };
        done.map_err(|error| match error.downcast() {
            Ok(Error::Output(error)) if error.kind() == std::io::ErrorKind::BrokenPipe => {
                error.into()
            }
            Ok(error) => error.into(),
            Err(error) => error,
        })
    }
}

impl Data {
    fn open(&self) -> Result<Store, Error> {
        open(&self.location(), IfAbsent::Fail)
    }

    fn create(&self) -> Result<Store, Error> {
        open(&self.location(), IfAbsent::Create)
    }

    fn location(&self) -> Location {
        Location {
            data_dir: self.data_dir.clone(),
            database_url: self.database_url.clone().filter(|url| !url.is_empty()),
        }
    }
}

pub(super) fn open(location: &Location, if_absent: IfAbsent) -> Result<Store, Error> {
    Store::open(location, if_absent, labtap_agent::host("STORE", None, "labtap-store"))
}

pub(super) fn actor() -> Actor {
    Actor::local(labtap_agent::current_user())
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(_, value)| !value.is_empty());
    pair.map(|(name, value)| (name.into(), value.into())).ok_or("expected NAME=VALUE")
}
