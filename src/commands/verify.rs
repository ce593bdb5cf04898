use std::io::{BufRead, BufReader, Read, stdin, stdout};
use std::path::{Path, PathBuf};

use anyhow::{anyhow, ensure};
use clap::Args;
use encoding_rs_io::DecodeReaderBytesBuilder;
use labtap_protocols::audit::{Link, MAX_BATCH_BYTES, Verifier, without_newline};

use super::{ConfigFile, read_file};

#[derive(Args)]
pub(super) struct Verify {
    #[command(flatten)]
    file: ConfigFile,
    /// A file of event lines, or - for standard input; without one, the outbox is checked
    #[arg(value_name = "FILE", conflicts_with = "config")]
    export: Option<PathBuf>,
    /// Let a stream in FILE start after its first event, as it does once an outbox is pruned
    #[arg(long, requires = "export")]
    partial: bool,
}

impl Verify {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let verifier = match &self.export {
            Some(path) => self.check_export(path)?,
            None => self.file.open()?.verify()?,
        };
        Ok(crate::output::verified(&mut stdout(), &verifier)?)
    }

    fn check_export(&self, path: &Path) -> anyhow::Result<Verifier> {
        let file: Box<dyn Read> =
            if path == "-" { Box::new(stdin()) } else { Box::new(read_file(path)?) };
        // PowerShell saves redirected output as UTF-16 with CR LF. The events are the same.
        let mut file = BufReader::new(
            DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(file),
        );
        let (mut verifier, mut line) = (Verifier::default(), Vec::new());
        let failed = |error: &dyn std::fmt::Display| anyhow!("{}: {error}", path.display());
        while (&mut file)
            .take(MAX_BATCH_BYTES as u64)
            .read_until(b'\n', &mut line)
            .map_err(|error| failed(&error))?
            > 0
        {
            let event = without_newline(&line);
            if self.partial
                && let Some(link) =
                    Link::parse(event).ok().filter(|link| !verifier.knows(link.stream))
            {
                verifier.resume(link.before());
            }
            match event.is_empty() {
                true => verifier.skip_line(),
                false => drop(verifier.check(event).map_err(|error| failed(&error))?),
            }
            line.clear();
        }
        ensure!(verifier.events() > 0, failed(&"it holds no events"));
        Ok(verifier)
    }
}
