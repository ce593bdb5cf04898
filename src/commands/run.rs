use clap::Args;
use labtap_agent::{Agent, Logging};

use super::ConfigFile;
use crate::runtime;

#[derive(Args)]
pub(super) struct Run {
    #[command(flatten)]
    file: ConfigFile,
}

impl Run {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let config = self.file.load()?;
        let _logging = Logging::for_agent(&config)?;
        runtime::block_on(async {
            let stop = runtime::stop_signal()?;
            Ok(Agent::start(config).await?.run_until(stop).await?)
        })
    }
}
