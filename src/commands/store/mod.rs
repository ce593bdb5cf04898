//! `labtap store`.

mod access;
mod database;
mod events;
mod forwarding;
mod proof;
mod retention;
mod serve;
mod status;

use clap::Subcommand;
use labtap_store::Error;

use crate::args::store::StoreArgs;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Run the store
    Serve(serve::Serve),
    /// Show the agents, destinations and mirrors; non-zero when a destination fails or a check has
    Status(status::Status),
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
    Archive(StoreArgs),
    /// Remove the events that are archived, expired and not held
    Purge(retention::Purge),
    /// Place, list and release legal holds
    #[command(subcommand)]
    Hold(retention::Hold),
    /// Mark a record closed, so that a person's access to it is an anomaly
    Close(retention::Close),
    /// Pass over the one event that a destination or mirror refuses; this is audited
    Skip(forwarding::Skip),
    /// Print what a mirror's target needs
    #[command(subcommand)]
    Mirror(forwarding::Mirror),
    /// Create or update the tables in PostgreSQL, as their owner
    Migrate(database::Migrate),
    /// Move a stopped SQLite store into an empty PostgreSQL database
    Move(database::Move),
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
            Self::Archive(store) => retention::archive(&store),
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
