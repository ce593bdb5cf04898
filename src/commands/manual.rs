//! Shell completions and the manual page, both generated from the argument definitions.

use std::io::{Write, stdout};

use clap::Command;
use clap_mangen::Man;

pub(super) fn completions(shell: clap_complete::Shell, mut labtap: Command) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut labtap, "labtap", &mut script);
    Ok(stdout().write_all(&script)?)
}

/// One page, with a section for each command.
pub(super) fn page(labtap: Command) -> anyhow::Result<()> {
    let mut labtap = labtap.disable_help_subcommand(true);
    let mut out = Vec::new();
    labtap.build();
    let man = Man::new(labtap.clone());
    man.render_title(&mut out)?;
    man.render_name_section(&mut out)?;
    man.render_synopsis_section(&mut out)?;
    writeln!(out, ".SH COMMANDS")?;
    write_sections(&labtap, &mut out)?;
    writeln!(
        out,
        ".SH EXIT STATUS\n0 on success, 1 on failure, 2 for wrong arguments and 78 for a wrong configuration."
    )?;
    Ok(stdout().write_all(&out)?)
}

fn write_sections(command: &Command, out: &mut Vec<u8>) -> std::io::Result<()> {
    if command.has_subcommands() {
        return command
            .get_subcommands()
            .filter(|inner| inner.get_name() != "help")
            .try_for_each(|inner| write_sections(inner, out));
    }
    let man = Man::new(command.clone());
    let mut sections = Vec::new();
    man.render_description_section(&mut sections)?;
    man.render_synopsis_section(&mut sections)?;
    man.render_options_section(&mut sections)?;
    writeln!(out, ".SS \"{}\"", command.get_bin_name().unwrap_or_default())?;
    String::from_utf8_lossy(&sections).lines().try_for_each(|line| {
        writeln!(out, "{}", if line.starts_with(".SH") { ".PP" } else { line })
    })
}
