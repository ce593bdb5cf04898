//! One module for each command.

#[cfg(feature = "store")]
mod demo;
mod emit;
mod events;
mod payload;
mod port;
mod probe;
mod run;
mod send;
mod status;
#[cfg(feature = "store")]
mod store;
mod trace;
mod verify;

use std::io::{Write, stdout};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use labtap_agent::{Config, ConfigError, Local};

/// A flight recorder for the lab bench.
#[derive(Parser)]
#[command(name = "labtap", version)]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a store, an agent and simulated instruments on loopback until stopped
    #[cfg(feature = "store")]
    Demo(demo::Demo),
    /// Run the agent until SIGTERM or Ctrl+C
    Run(run::Run),
    /// Validate the configuration; exit 78 when it is wrong
    Check(ConfigFile),
    /// Show links, backlog and destinations; non-zero when unhealthy
    Status(status::Status),
    /// List this agent's events
    Events(events::Events),
    /// Write a payload's exact bytes to standard output; the read is audited
    Payload(payload::Payload),
    /// Check the hash chain of the outbox or of an export
    Verify(verify::Verify),
    /// Record a program's own event, and return once it is on disk
    Emit(Box<emit::Emit>),
    /// Play files to a port as an instrument would
    Send(send::Send),
    /// Find out what an instrument speaks, and print an [[instrument]] block for it
    Probe(probe::Probe),
    /// List the instrument profiles, and what each rests on
    Profiles(ConfigFile),
    /// Show a link's live traffic, with patient fields masked
    Trace(trace::Trace),
    /// Run and manage the central store
    #[cfg(feature = "store")]
    #[command(subcommand)]
    Store(store::Command),
}

impl Cli {
    pub(crate) fn run(self) -> anyhow::Result<ExitCode> {
        let done = match self.command {
            Command::Status(command) => return command.run(),
            Command::Send(command) => return command.run(),
            #[cfg(feature = "store")]
            Command::Demo(command) => command.run(),
            Command::Run(command) => command.run(),
            Command::Check(file) => file.check(),
            Command::Probe(command) => command.run(),
            Command::Profiles(file) => probe::list_profiles(&file),
            Command::Trace(command) => command.run(),
            Command::Emit(command) => command.run(),
            Command::Events(command) => command.run(),
            Command::Payload(command) => command.run(),
            Command::Verify(command) => command.run(),
            #[cfg(feature = "store")]
            Command::Store(command) => command.run(),
        };
        done.map(|()| ExitCode::SUCCESS)
    }
}

#[derive(Args)]
struct ConfigFile {
    /// The agent's configuration file
    #[arg(long, short, value_name = "FILE", default_value_os_t = Config::default_path())]
    config: PathBuf,
}

impl ConfigFile {
    fn load(&self) -> Result<Config, ConfigError> {
        Config::load(&self.config)
    }

    fn open(&self) -> anyhow::Result<Local> {
        Ok(Local::open(self.load()?)?)
    }

    fn check(&self) -> anyhow::Result<()> {
        let config = self.load()?;
        config.check_files()?;
        Ok(writeln!(stdout(), "ok: {}", config.summary())?)
    }
}

/// A length of time such as `15s` or `2h`, for clap.
fn period(text: &str) -> Result<std::time::Duration, &'static str> {
    labtap_agent::parse_period(text).ok_or("expected a time such as 500ms, 15s, 2h or 7d")
}

fn read_file(path: &std::path::Path) -> anyhow::Result<std::fs::File> {
    std::fs::File::open(path)
        .map_err(|error| anyhow::anyhow!("cannot read {}: {error}", path.display()))
}
