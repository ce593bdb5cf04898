use std::io::{Write, stdout};

use clap::Args;
use labtap_protocols::audit::Hash;

use crate::args::ConfigFile;

#[derive(Args)]
pub(super) struct Payload {
    #[command(flatten)]
    file: ConfigFile,
    /// The payload's hash, from `payload.sha256` in its event
    sha256: Hash,
    /// Why you are reading it; this is recorded in the audit event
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
