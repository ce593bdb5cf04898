use std::io::{Read, Write, stdout};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use clap::Args;
use labtap_agent::{SendReport, SimulatedInstrument};
use labtap_protocols::instrument::message::Protocol;
use labtap_protocols::instrument::session::Verdict;

use crate::args::{LinkArgs, open_file, parse_duration};
use crate::output::printable;

const MAX_FILE_BYTES: u64 = 256 << 20;

#[derive(Args)]
pub(super) struct Send {
    /// Files of HL7 or ASTM messages, as plain text or as a capture with its framing
    #[arg(required = true)]
    files: Vec<PathBuf>,
    /// The protocol: hl7, astm or raw [default: detected from the start of each file]
    #[arg(long, value_parser = parse_protocol)]
    protocol: Option<Protocol>,
    /// How long to wait for each reply
    #[arg(long, default_value = "15s", value_parser = parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    link: LinkArgs,
}

impl Send {
    pub(super) fn run(self) -> anyhow::Result<ExitCode> {
        let mut all_accepted = true;
        crate::process::runtime::block_on(async {
            let mut instrument =
                SimulatedInstrument::connect(self.link.endpoint()?, self.timeout).await?;
            for path in &self.files {
                let name = path.display();
                let mut bytes = Vec::new();
                open_file(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
                ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "{name} is over 256 MiB");
                let unknown = || {
                    anyhow!(
                        "{name} does not start like HL7 or ASTM\n  help: give its protocol with --protocol"
                    )
                };
                let protocol =
                    self.protocol.or_else(|| Protocol::detect(&bytes)).ok_or_else(unknown)?;
                let mut reports = 0;
                let report = |report: SendReport| {
                    reports += 1;
                    all_accepted &= !matches!(
                        report,
                        SendReport::Sent(Verdict::Rejected(_) | Verdict::Unanswered)
                    );
                    let _ = writeln!(stdout(), "{name}: {}", printable(&report_text(report)));
                };
                instrument.send_file(protocol, &bytes, report).await;
                ensure!(reports > 0, "{name} contains no message");
            }
            Ok(())
        })?;
        Ok(crate::process::exit::success_if(all_accepted))
    }
}

fn report_text(report: SendReport) -> String {
    match report {
        SendReport::Sent(Verdict::Accepted(code)) => format!("accepted ({code})"),
        SendReport::Sent(Verdict::Rejected(code)) => format!("rejected ({code})"),
        SendReport::Sent(Verdict::Unanswered) => "no reply".into(),
        SendReport::Sent(Verdict::NoReplyExpected) => "sent; it asks for no reply".into(),
        SendReport::Received(records) => format!("received {}", String::from_utf8_lossy(&records)),
    }
}

fn parse_protocol(name: &str) -> serde_json::Result<Protocol> {
    serde_json::from_value(name.to_lowercase().into())
}
