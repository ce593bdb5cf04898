use std::io::{Write, stderr, stdout};

use clap::Args;

use crate::args::ConfigFile;

#[derive(Args)]
pub(super) struct Trace {
    #[command(flatten)]
    file: ConfigFile,
    /// The instrument's id
    id: String,
}

impl Trace {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let traffic = self.file.open()?.trace(&self.id)?;
        writeln!(
            stderr(),
            "tracing {}: > is from the instrument, < is to the instrument, *** hides masked text. Press Ctrl+C to stop.",
            self.id
        )?;
        let mut out = stdout().lock();
        for piece in traffic {
            if piece.missed > 0 {
                writeln!(out, "({} pieces were missed)", piece.missed)?;
            }
            let time = piece.time.strftime("%H:%M:%S%.3f");
            let arrow = if piece.is_from_instrument { '>' } else { '<' };
            split_records(&piece.text)
                .try_for_each(|line| writeln!(out, "{time} {arrow} {line}"))?;
        }
        anyhow::bail!("the agent has stopped")
    }
}

/// Splits trace text into one line for each record. Framing after a record stays on its line.
fn split_records(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let ends = text.match_indices("<CR>").map(|(at, end)| at + end.len());
        let end = ends.into_iter().find(|end| !text[*end..].starts_with('<')).unwrap_or(text.len());
        let (line, rest) = text.split_at(end);
        text = rest;
        (!line.is_empty()).then_some(line)
    })
}
