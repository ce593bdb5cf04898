//! The `labtap` command line: arguments in, text out.

mod args;
mod commands;
mod output;
mod process;

use std::process::ExitCode;

use clap::Parser;
use process::{exit, runtime};

fn main() -> ExitCode {
    runtime::abort_on_panic();
    commands::Cli::parse().run().unwrap_or_else(|error| exit::report(&error))
}
