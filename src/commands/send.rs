use std::io::{Read, Write, stdout};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use clap::{ArgGroup, Args};
use labtap_agent::{Endpoint, Player, Report, SerialSettings};
use labtap_protocols::message::Protocol;
use labtap_protocols::session::Verdict;

use super::{period, read_file};
use crate::output::printable;

const MAX_FILE_BYTES: u64 = 256 << 20;

#[derive(Args)]
#[command(group(ArgGroup::new("port").required(true).args(["to", "listen", "serial"])))]
pub(super) struct Send {
    /// HL7 or ASTM, as plain text or as captured from the wire
    #[arg(required = true)]
    files: Vec<PathBuf>,
    /// Connect to this address
    #[arg(long, visible_alias = "connect", value_name = "HOST:PORT")]
    to: Option<String>,
    /// Wait for a connection on this address
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    /// Open this serial port
    #[arg(long, value_name = "PORT")]
    serial: Option<String>,
    /// hl7 or astm [default: as each file starts]
    #[arg(long, value_parser = protocol)]
    protocol: Option<Protocol>,
    /// How long to wait for each reply
    #[arg(long, default_value = "15s", value_parser = period)]
    timeout: Duration,
    #[command(flatten)]
    line: Line,
}

#[derive(Args)]
#[command(next_help_heading = "Serial line")]
struct Line {
    #[arg(long, default_value_t = 9600)]
    baud: u32,
    #[arg(long, default_value_t = 8)]
    data_bits: u8,
    /// none, even or odd
    #[arg(long, default_value = "none")]
    parity: String,
    #[arg(long, default_value_t = 1)]
    stop_bits: u8,
    /// none, software or hardware
    #[arg(long, default_value = "none")]
    flow_control: String,
}

impl Send {
    pub(super) fn run(self) -> anyhow::Result<ExitCode> {
        let mut is_all_taken = true;
        crate::runtime::block_on(async {
            let mut player = Player::connect(self.endpoint()?, self.timeout).await?;
            for path in &self.files {
                let (name, mut bytes) = (path.display(), Vec::new());
                read_file(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
                ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "{name} is over 256 MiB");
                let unknown = || {
                    anyhow!(
                        "{name} starts as neither HL7 nor ASTM\n  help: name its protocol with --protocol"
                    )
                };
                let protocol =
                    self.protocol.or_else(|| Protocol::detect(&bytes)).ok_or_else(unknown)?;
                let mut reports = 0;
                let report = |report: Report| {
                    reports += 1;
                    is_all_taken &=
                        !matches!(report, Report::Sent(Verdict::Rejected(_) | Verdict::Unanswered));
                    let _ = writeln!(stdout(), "{name}: {}", printable(&describe(report)));
                };
                player.play(protocol, &bytes, report).await;
                ensure!(reports > 0, "{name} holds no message");
            }
            Ok(())
        })?;
        Ok(crate::exit::success_if(is_all_taken))
    }

    fn endpoint(&self) -> anyhow::Result<Endpoint> {
        let Line { baud, data_bits, parity, stop_bits, flow_control } = &self.line;
        let settings = SerialSettings::new(*baud, *data_bits, parity, *stop_bits, flow_control)
            .map_err(anyhow::Error::msg)?;
        let serial = self.serial.clone().map(|port| Endpoint::Serial(port, settings));
        let network =
            self.to.clone().map(Endpoint::Connect).or(self.listen.clone().map(Endpoint::Listen));
        network.or(serial).ok_or_else(|| anyhow!("give --to, --listen or --serial"))
    }
}

fn describe(report: Report) -> String {
    match report {
        Report::Sent(Verdict::Accepted(code)) => format!("accepted ({code})"),
        Report::Sent(Verdict::Rejected(code)) => format!("rejected ({code})"),
        Report::Sent(Verdict::Unanswered) => "no reply".into(),
        Report::Sent(Verdict::NoneAsked) => "sent; it asks for no reply".into(),
        Report::Received(records) => format!("received {}", String::from_utf8_lossy(&records)),
    }
}

fn protocol(name: &str) -> serde_json::Result<Protocol> {
    serde_json::from_value(name.to_lowercase().into())
}
