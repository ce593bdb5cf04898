//! Exit codes. Clap gives 2 for wrong arguments.

use std::io::{self, Write};
use std::process::ExitCode;

use labtap_common::settings::ConfigError;

/// `EX_CONFIG` of sysexits.h. A service manager should not restart on it.
pub(crate) const WRONG_CONFIGURATION: u8 = 78;

pub(crate) fn success_if(is_good: bool) -> ExitCode {
    if is_good { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

pub(crate) fn report(error: &anyhow::Error) -> ExitCode {
    // The reader of our output, such as `head`, has closed the pipe. That is not a failure.
    if error
        .downcast_ref()
        .is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    let _ = writeln!(io::stderr(), "error: {error}");
    if is_config_error(error) { WRONG_CONFIGURATION.into() } else { ExitCode::FAILURE }
}

pub(crate) fn is_config_error(error: &anyhow::Error) -> bool {
    #[cfg(feature = "store")]
    if let Some(labtap_store::Error::Config(_)) = error.downcast_ref() {
        return true;
    }
    error.is::<ConfigError>()
        || matches!(error.downcast_ref(), Some(labtap_agent::Error::Config(_)))
}
