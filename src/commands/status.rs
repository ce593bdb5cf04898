use std::io::{self, Write, stdout};
use std::process::ExitCode;

use bytesize::ByteSize;
use clap::Args;
use jiff::Timestamp;

use super::ConfigFile;
use crate::output::{printable, table};

#[derive(Args)]
pub(super) struct Status {
    #[command(flatten)]
    file: ConfigFile,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Status {
    pub(super) fn run(self) -> anyhow::Result<ExitCode> {
        let status = self.file.open()?.status()?;
        // The exit code matters even where no one reads the text.
        let _ = match self.json {
            true => writeln!(stdout(), "{}", serde_json::json!(status)),
            false => write(&mut stdout().lock(), &status),
        };
        Ok(crate::exit::success_if(status.healthy))
    }
}

fn write(out: &mut impl Write, status: &labtap_agent::Status) -> io::Result<()> {
    writeln!(out, "{}", if status.healthy { "healthy" } else { "unhealthy" })?;
    for line in status.problems.iter().flat_map(|problem| problem.lines()) {
        writeln!(out, "  {}", printable(line))?;
    }
    status
        .warnings
        .iter()
        .try_for_each(|warning| writeln!(out, "  warning: {}", printable(warning)))?;
    let outbox = &status.outbox;
    let (used, quota) = (ByteSize(outbox.used_bytes), ByteSize(outbox.quota_bytes));
    writeln!(out, "\noutbox: stream {} at seq {}, {used} of {quota}", outbox.stream, outbox.seq)?;

    let mut links =
        vec![["LINK", "PROTOCOL", "MODE", "WHERE", "STATE", "MESSAGES", "LAST"].map(String::from)];
    links.extend(status.links.iter().map(|link| {
        let state = match link.connections {
            0 | 1 => link.state.to_string(),
            connections => format!("{} ({connections})", link.state),
        };
        let place =
            format!("{} {}", link.transport, link.address).trim_start_matches("poll ").into();
        [
            if link.side == "link" {
                link.id.clone()
            } else {
                format!("{} ({})", link.id, link.side)
            },
            link.protocol.clone(),
            link.mode.clone(),
            place,
            state,
            link.messages.to_string(),
            ago(link.last_message),
        ]
    }));
    let mut destinations =
        vec![["DESTINATION", "URL", "BACKLOG", "OLDEST", "LAST DELIVERY"].map(String::from)];
    destinations.extend(status.destinations.iter().map(|to| {
        let oldest = if to.backlog == 0 { "-".into() } else { length(to.oldest_waiting_seconds) };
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

fn ago(time: Option<Timestamp>) -> String {
    let seconds =
        |time| u64::try_from(Timestamp::now().duration_since(time).as_secs()).unwrap_or(0);
    time.map_or("-".into(), |time| format!("{} ago", length(seconds(time))))
}

fn length(seconds: u64) -> String {
    match seconds {
        0..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}
