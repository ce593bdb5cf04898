use std::io::{Write, stdout};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use labtap_agent::setup::{self, Check, CheckResult};

use crate::args::ConfigFile;
use crate::output::{counted, printable};

#[derive(Args)]
pub(super) struct Doctor {
    #[command(flatten)]
    file: ConfigFile,
    /// Write an installation record, for the lab's validation file
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "labtap-installation.txt")]
    report: Option<PathBuf>,
    /// Write an archive for support; it contains no patient data or secrets
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "labtap-support.tar.gz")]
    bundle: Option<PathBuf>,
}

impl Doctor {
    pub(super) fn run(self) -> anyhow::Result<ExitCode> {
        // Ignore a failed write: the exit code must be right even if nothing reads the output.
        let say = |text: &str| {
            for line in text.lines() {
                let _ = writeln!(stdout(), "{}", printable(line));
            }
        };
        let config = &self.file.config;
        let checks = crate::process::runtime::block_on(async {
            Ok(setup::run_checks(config, |check: &Check| say(&check.to_string())).await)
        })?;
        let failures =
            checks.iter().filter(|check| check.verdict == CheckResult::Failed).count() as u64;
        say(&if failures == 0 {
            "all is well".into()
        } else {
            format!("{} failed", counted(failures, "check"))
        });
        if let Some(path) = &self.report {
            setup::write_report(config, &checks, path)?;
            say(&format!("wrote {}", path.display()));
        }
        if let Some(path) = &self.bundle {
            setup::write_support_archive(config, &checks, path)?;
            say(&format!("wrote {}", path.display()));
        }
        Ok(crate::process::exit::success_if(failures == 0))
    }
}
