//! One module for each command.

mod backlog;
mod config;
#[cfg(feature = "store")]
mod demo;
mod doctor;
mod emit;
mod enroll;
mod events;
mod instrument;
mod manual;
mod payload;
mod probe;
mod profiles;
mod run;
mod send;
#[cfg(windows)]
mod service;
mod status;
#[cfg(feature = "store")]
mod store;
mod trace;
mod verify;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::args::ConfigFile;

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
            Command::Reload(file) => config::reload(&file),
            Command::Backlog(command) => command.run(),
            Command::Skip(command) => command.run(),
            Command::Completions { shell } => manual::completions(shell, Self::command()),
            Command::Manpage => manual::page(Self::command()),
            #[cfg(windows)]
            Command::Service(command) => command.run(),
            #[cfg(feature = "store")]
            Command::Demo(command) => command.run(),
            Command::Run(command) => command.run(),
            Command::Check(file) => config::check(&file),
            Command::Probe(command) => command.run(),
            Command::Profiles(file) => profiles::list_profiles(&file),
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
