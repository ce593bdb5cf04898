//! One module for each command.

mod backlog;
#[cfg(feature = "store")]
mod demo;
mod doctor;
mod emit;
mod enroll;
mod events;
mod instrument;
mod manual;
mod payload;
mod port;
mod probe;
mod run;
mod send;
#[cfg(windows)]
mod service;
mod status;
#[cfg(feature = "store")]
mod store;
mod trace;
mod verify;

use std::io::{Write, stdout};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};
use labtap_agent::{Config, Local};
use labtap_common::settings::{ConfigError, parse_period};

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
    /// Join a store with a code from `labtap store invite`, and write the configuration
    Enroll(enroll::Enroll),
    /// Add an instrument to the configuration, or list the serial ports
    #[command(subcommand)]
    Instrument(instrument::Command),
    /// Test the installation step by step, and say how to mend what fails
    Doctor(doctor::Doctor),
    /// Run the agent until SIGTERM or Ctrl+C
    Run(run::Run),
    /// Validate the configuration; exit 78 when it is wrong
    Check(ConfigFile),
    /// Have the running agent apply its changed configuration
    Reload(ConfigFile),
    /// Show links, backlog and destinations; non-zero when unhealthy
    Status(status::Status),
    /// List this agent's events
    Events(events::Events),
    /// Write a payload's exact bytes to standard output; the read is audited
    Payload(payload::Payload),
    /// Check the hash chain of the outbox, an export, a bundle or an archive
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
    /// Carry events to a store by hand, from a PC with no network
    #[command(subcommand)]
    Backlog(backlog::Command),
    /// Pass over the one event that a destination refuses; this is audited
    Skip(backlog::Skip),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Print the manual page
    Manpage,
    /// What the Windows installer and service manager call
    #[cfg(windows)]
    #[command(subcommand)]
    Service(service::Command),
    /// Run and manage the central store
    #[cfg(feature = "store")]
    #[command(subcommand)]
    Store(Box<store::Command>),
}

impl Cli {
    pub(crate) fn run(self) -> anyhow::Result<ExitCode> {
        let done = match self.command {
            Command::Status(command) => return command.run(),
            Command::Send(command) => return command.run(),
            Command::Doctor(command) => return command.run(),
            Command::Enroll(command) => command.run(),
            Command::Instrument(command) => command.run(),
            Command::Reload(file) => reload(&file),
            Command::Backlog(command) => command.run(),
            Command::Skip(command) => command.run(),
            Command::Completions { shell } => manual::completions(shell, Self::command()),
            Command::Manpage => manual::page(Self::command()),
            #[cfg(windows)]
            Command::Service(command) => command.run(),
            #[cfg(feature = "store")]
            Command::Demo(command) => command.run(),
            Command::Run(command) => command.run(),
            Command::Check(file) => check(&file),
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
}

fn check(file: &ConfigFile) -> anyhow::Result<()> {
    let config = file.load()?;
    config.check_files()?;
    Ok(writeln!(stdout(), "ok: {}", config.summary())?)
}

fn reload(file: &ConfigFile) -> anyhow::Result<()> {
    let reloaded = match file.load() {
        Ok(config) => {
            let files = config.check_files();
            Local::open(config)?
                .reload()
                .map_err(|error| files.err().map_or(error.into(), anyhow::Error::from))?
        }
        // The agent is asked all the same where it can be found, so that it records the refusal.
        Err(error) => {
            let _ = Config::load_place(&file.config).map(|place| Local::open(place)?.reload());
            return Err(error.into());
        }
    };
    Ok(writeln!(stdout(), "reloaded: {reloaded}")?)
}

/// A length of time such as `15s` or `2h`, for clap.
fn period(text: &str) -> Result<std::time::Duration, &'static str> {
    parse_period(text).ok_or("expected a time such as 500ms, 15s, 2h or 7d")
}

fn read_file(path: &std::path::Path) -> anyhow::Result<std::fs::File> {
    std::fs::File::open(path)
        .map_err(|error| anyhow::anyhow!("cannot read {}: {error}", path.display()))
}

/// A reason that goes into an audit event, for clap.
fn reason(text: &str) -> Result<String, &'static str> {
    Some(text.trim().to_owned()).filter(|text| !text.is_empty()).ok_or("it may not be empty")
}
