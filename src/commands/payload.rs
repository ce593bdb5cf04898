use std::io::{Write, stdout};

use clap::Args;
use labtap_protocols::audit::Hash;

use crate::args::ConfigFile;

#[derive(Args)]
pub(super) struct Payload {
    #[command(flatten)]
    file: ConfigFile,
    /// The hash in an event's `payload.sha256`
    sha256: Hash,
    /// Why it is read, for the audit event
    #[arg(long)]
    reason: Option<String>,
}

impl Payload {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let bytes = self.file.open()?.payload(self.sha256, self.reason)?;
        let mut out = stdout().lock();
        Ok(out.write_all(&bytes).and_then(|()| out.flush())?)
    }
}
