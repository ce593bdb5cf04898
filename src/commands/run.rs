use clap::Args;
use labtap_agent::{Agent, Logging};

use crate::args::ConfigFile;
use crate::process::{runtime, systemd};

#[derive(Args)]
pub(super) struct Run {
    #[command(flatten)]
    file: ConfigFile,
}

impl Run {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let config = self.file.load()?;
        let _logging = Logging::for_agent(&config);
        runtime::block_on(async {
            let stop = runtime::stop_signal()?;
            #[cfg(unix)]
            let on_hangup = runtime::on_hangup()?;
            let agent = Agent::start(config).await?;
            #[cfg(unix)]
            on_hangup(Box::new(agent.reloader()));
            systemd::notify_ready();
            Ok(agent.run_until(stop).await?)
        })
    }
}
