//! The `--config` flag.

use std::path::PathBuf;

use clap::Args;
use labtap_agent::{Config, LocalAgent};
use labtap_common::settings::ConfigError;

#[derive(Args)]
pub(crate) struct ConfigFile {
    /// The agent's configuration file
    #[arg(long, short, value_name = "FILE", default_value_os_t = Config::default_path())]
    pub(crate) config: PathBuf,
}

impl ConfigFile {
    pub(crate) fn load(&self) -> Result<Config, ConfigError> {
        Config::load(&self.config)
    }

    pub(crate) fn open(&self) -> anyhow::Result<LocalAgent> {
        Ok(LocalAgent::open(self.load()?)?)
    }
}
