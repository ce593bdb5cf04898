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
    /// Show the agents, destinations and mirrors; the exit code is not 0 if a destination is
    /// failing or an integrity check has failed
    Status(status::Status),
    /// Print an enrolment code, which an agent uses with `labtap enroll`
    Invite(access::Invite),
    /// Create, list and revoke the tokens that programs use
    #[command(subcommand)]
    Token(access::Token),
    /// Add and change the accounts of people who sign in
    #[command(subcommand)]
    User(access::User),
    /// Print the public key that checks signatures, or print or import a site's pseudonym key
    #[command(subcommand)]
    Key(proof::Key),
    /// Export events; by default the exact line of every event, with each stream in order
    Export(events::Export),
    /// Import a file from `labtap backlog export`, and write a receipt for the agent
    Import(events::Import),
    /// Write the exact bytes of a payload that an agent forwarded; an audit event records the read
    Payload(events::Payload),
    /// Check every chain, search column, payload and checkpoint; the exit code is not 0 if one is
    /// broken
    Verify(proof::Verify),
    /// Write a checkpoint now, which signs the last event of every stream
    Checkpoint(proof::Checkpoint),
    /// Copy events that are past their retention period into signed, compressed files
    Archive(StoreArgs),
    /// Remove events that are archived, past their retention period and not under a legal hold
    Purge(retention::Purge),
    /// Place, list and release legal holds
    #[command(subcommand)]
    Hold(retention::Hold),
    /// Mark a record as closed; after that, a person's access to it is reported as an anomaly
    Close(retention::Close),
    /// Skip the one event that a destination or mirror refuses; an audit event records the skip
    Skip(forwarding::Skip),
    /// Print the tables and event codes that a mirror's target database needs
    #[command(subcommand)]
    Mirror(forwarding::Mirror),
    /// Create or update the tables in PostgreSQL; connect as the role that owns them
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
