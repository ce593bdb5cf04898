use std::fs::File;
use std::io::{BufRead, BufReader, Read, stdin, stdout};
use std::path::{Path, PathBuf};

use anyhow::{anyhow, ensure};
use clap::Args;
use encoding_rs_io::DecodeReaderBytesBuilder;
use labtap_protocols::audit::{ChainLink, Verifier, without_newline};
use labtap_protocols::delivery::receipt::MAX_BATCH_BYTES;

use crate::args::ConfigFile;
use crate::output::progress::Progress;

#[derive(Args)]
pub(super) struct Verify {
    #[command(flatten)]
    file: ConfigFile,
    /// A file of event lines, a bundle or an archive's manifest; use - for standard input. Without
    /// FILE, the outbox is checked
    #[arg(value_name = "FILE", conflicts_with = "config")]
    export: Option<PathBuf>,
    /// Accept a FILE that lacks the first events of a stream, as happens after old events are
    /// removed from an outbox
    #[arg(long, requires = "export")]
    partial: bool,
    /// The store's public key, or a file that contains it, for checking a bundle or an archive
    #[cfg(feature = "store")]
    #[arg(long, value_name = "KEY", requires = "export", value_parser = crate::args::store::parse_public_key)]
    public_key: Vec<labtap_store::PublicKey>,
}

impl Verify {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let progress = Progress::of_events("checking");
        let verifier = match &self.export {
            Some(path) => {
                self.check_file(path).map_err(|error| anyhow!("{}: {error}", path.display()))?
            }
            None => Some(self.file.open()?.verify(|done, total| progress.show(done, total))?),
        };
        drop(progress);
        Ok(verifier
            .map_or(Ok(()), |verifier| crate::output::write_verified(&mut stdout(), &verifier))?)
    }

    fn check_file(&self, path: &Path) -> anyhow::Result<Option<Verifier>> {
        let progress = Progress::of_file("checking", path);
        let file: Box<dyn Read> =
            if path == "-" { Box::new(stdin()) } else { Box::new(File::open(path)?) };
        // PowerShell saves redirected output as UTF-16 with CR LF. Decoding it gives the same
        // events.
        let text = DecodeReaderBytesBuilder::new()
            .utf8_passthru(true)
            .strip_bom(true)
            .build(progress.wrap_reader(file));
        let mut file = BufReader::new(text);
        let mut verifier = Verifier::default();
        let mut line = Vec::new();
        next_line(&mut file, &mut line)?;
        #[cfg(feature = "store")]
        if labtap_store::is_signed_file(&line) {
            let (what, chains) =
                labtap_store::check_signed_file(path, &line, &mut file, &self.public_key)?;
            drop(progress);
            return Ok(std::io::Write::write_all(
                &mut stdout(),
                format!("signature ok: {}\n", crate::output::printable(&what)).as_bytes(),
            )
            .map(|()| chains)?);
        }
        #[cfg(feature = "store")]
        ensure!(
            self.public_key.is_empty(),
            "the file is not signed\n  help: export a bundle, with --format bundle"
        );
        ensure!(
            !line.starts_with(br#"{"format":"labtap-"#),
            "this build of labtap cannot check this kind of file\n  help: use labtap-store, from the store's package"
        );
        while !line.is_empty() {
            let event = without_newline(&line);
            if self.partial
                && let Some(link) =
                    ChainLink::parse(event).ok().filter(|link| !verifier.has_stream(link.stream))
            {
                verifier.resume(link.before());
            }
            if event.is_empty() {
                verifier.skip_line();
            } else {
                verifier.check(event)?;
            }
            next_line(&mut file, &mut line)?;
        }
        ensure!(verifier.events() > 0, "the file holds no events");
        Ok(verifier.check_purges(|_| true).map(|()| Some(verifier))?)
    }
}

fn next_line(file: &mut impl BufRead, line: &mut Vec<u8>) -> std::io::Result<usize> {
    line.clear();
    file.take(MAX_BATCH_BYTES as u64 + 2).read_until(b'\n', line)
}
