//! `labtap check` and `labtap reload`, and the reload that follows a command's change to the file.

use std::io::{Write, stdout};
use std::path::Path;

use labtap_agent::{Config, LocalAgent};

use crate::args::ConfigFile;

pub(super) fn check(file: &ConfigFile) -> anyhow::Result<()> {
    let config = file.load()?;
    config.check_files()?;
    Ok(writeln!(stdout(), "ok: {}", config.summary())?)
}

pub(super) fn reload(file: &ConfigFile) -> anyhow::Result<()> {
    let reloaded = match file.load() {
        Ok(config) => {
            let files = config.check_files();
            LocalAgent::open(config)?
                .reload()
                .map_err(|error| files.err().map_or(error.into(), anyhow::Error::from))?
        }
        // The file is wrong, but still ask the agent if we can find it, so that it records the
        // refusal.
        Err(error) => {
            if let Ok(place) = Config::load_data_dir_only(&file.config)
                && let Ok(local) = LocalAgent::open(place)
            {
                let _ = local.reload();
            }
            return Err(error.into());
        }
    };
    Ok(writeln!(stdout(), "reloaded: {reloaded}")?)
}

/// Tells the agent, if it is running, to apply a configuration that was just written.
pub(super) fn reload_if_running(path: &Path, config: Config) -> anyhow::Result<()> {
    writeln!(stdout(), "wrote {}: {}", path.display(), config.summary())?;
    match LocalAgent::open(config)
        .ok()
        .filter(|local| local.status().is_ok_and(|status| status.running))
    {
        Some(local) => {
            local.reload().map_err(|error| {
                anyhow::anyhow!("the running agent did not apply the new configuration: {error}")
            })?;
            writeln!(stdout(), "the running agent has taken it up")?;
        }
        None => writeln!(stdout(), "the agent is not running: start its service, or `labtap run`")?,
    }
    Ok(())
}
