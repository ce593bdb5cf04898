//! The `labtap` command line: arguments in, text out.

mod args;
mod commands;
mod exit;
mod output;
mod progress;
mod runtime;
mod supervisor;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    runtime::abort_on_panic();
    commands::Cli::parse().run().unwrap_or_else(|error| exit::report(&error))
}
