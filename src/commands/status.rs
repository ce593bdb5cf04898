use std::io::{self, IsTerminal, Write, stdout};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use clap::Args;
use labtap_agent::{Side, Transport};

use crate::args::ConfigFile;
use crate::output::{ago, duration_text, printable, table};

/// Message rates are averaged over this many seconds.
const RATE_SECONDS: usize = 30;

#[derive(Args)]
pub(super) struct Status {
    #[command(flatten)]
    file: ConfigFile,
    /// Print the status as one JSON object
    #[arg(long)]
    json: bool,
    /// Refresh the status every second, with message rates, until Ctrl+C
    #[arg(long, short)]
    watch: bool,
}

impl Status {
    pub(super) fn run(self) -> anyhow::Result<ExitCode> {
        if self.watch {
            return self.watch();
        }
        let status = self.file.open()?.status()?;
        // Ignore a failed write: the exit code must be right even if nothing reads the output.
        let _ = match self.json {
            true => writeln!(stdout(), "{}", serde_json::json!(status)),
            false => write_status(&mut stdout().lock(), &status, None),
        };
        Ok(crate::process::exit::success_if(status.healthy))
    }

    fn watch(&self) -> anyhow::Result<ExitCode> {
        let mut recent = std::collections::VecDeque::new();
        loop {
            let status = self.file.open().and_then(|local| Ok(local.status()?));
            let mut screen = Vec::new();
            match &status {
                Ok(status) if self.json => write!(screen, "{}", serde_json::json!(status))?,
                Ok(status) => write_status(&mut screen, status, recent.front())?,
                Err(error) if recent.is_empty() => anyhow::bail!("{error}"),
                Err(error) => writeln!(screen, "error: {error}")?,
            }
            if stdout().is_terminal() && !self.json {
                console::Term::stdout().clear_screen()?;
            }
            writeln!(stdout(), "{}", String::from_utf8_lossy(&screen))?;
            if let Ok(status) = status {
                recent.push_back((Instant::now(), status));
            }
            recent.drain(..recent.len().saturating_sub(RATE_SECONDS));
            std::thread::sleep(Duration::from_secs(1));
        }
    }
}

/// If `earlier` is given, each link's message rate is shown next to its count.
fn write_status(
    out: &mut impl Write,
    status: &labtap_agent::Status,
    earlier: Option<&(Instant, labtap_agent::Status)>,
) -> io::Result<()> {
    writeln!(out, "{}", if status.healthy { "healthy" } else { "unhealthy" })?;
    for line in status.problems.iter().flat_map(|problem| problem.lines()) {
        writeln!(out, "  {}", printable(line))?;
    }
    status
        .warnings
        .iter()
        .try_for_each(|warning| writeln!(out, "  warning: {}", printable(warning)))?;
    let outbox = &status.outbox;
    let used = ByteSize(outbox.used_bytes);
    let quota = ByteSize(outbox.quota_bytes);
    let forecast = outbox.forecast();
    writeln!(
        out,
        "\noutbox: stream {} at seq {}, {used} of {quota}; {forecast}",
        outbox.stream, outbox.seq
    )?;

    let mut links =
        vec![["LINK", "PROTOCOL", "MODE", "WHERE", "STATE", "MESSAGES", "LAST"].map(String::from)];
    links.extend(status.links.iter().map(|link| {
        let state = match link.connections {
            0 | 1 => link.state.to_string(),
            connections => format!("{} ({connections})", link.state),
        };
        let place = match link.transport {
            Transport::Poll => link.address.clone(),
            transport => format!("{transport} {}", link.address),
        };
        let rate = earlier.and_then(|(then, earlier)| {
            let before = earlier
                .links
                .iter()
                .find(|before| (&before.id, &before.side) == (&link.id, &link.side))?;
            Some(format!(
                " ({:.0}/min)",
                link.messages.checked_sub(before.messages)? as f64 * 60.0
                    / then.elapsed().as_secs_f64()
            ))
        });
        [
            if link.side == Side::Link {
                link.id.clone()
            } else {
                format!("{} ({})", link.id, link.side)
            },
            link.protocol.clone(),
            link.mode.clone(),
            place,
            state,
            link.messages.to_string() + &rate.unwrap_or_default(),
            ago(link.last_message),
        ]
    }));
    let mut destinations =
        vec![["DESTINATION", "URL", "BACKLOG", "OLDEST", "LAST DELIVERY"].map(String::from)];
    destinations.extend(status.destinations.iter().map(|to| {
        let oldest =
            if to.backlog == 0 { "-".into() } else { duration_text(to.oldest_waiting_seconds) };
        [to.id.clone(), to.url.clone(), to.backlog.to_string(), oldest, ago(to.last_delivery)]
    }));
    if links.len() > 1 {
        writeln!(out)?;
        table(out, &links)?;
    }
    writeln!(out)?;
    match destinations.len() {
        1 => writeln!(out, "no destination is configured, so events stay on this machine"),
        _ => table(out, &destinations),
    }
}
