use std::io::{Write, stdout};

use anyhow::ensure;
use clap::Args;
use labtap_store::Fleet;

use crate::args::store::StoreArgs;
use crate::output::{ago, counted, duration_text, printable, table};

#[derive(Args)]
pub(crate) struct Status {
    #[command(flatten)]
    store: StoreArgs,
    /// Print the status as one JSON object
    #[arg(long)]
    json: bool,
}

impl Status {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let fleet = self.store.open()?.fleet()?;
        // Ignore a failed write: the exit code must be right even if nothing reads the output.
        let _ = if self.json {
            writeln!(stdout(), "{}", serde_json::json!(fleet))
        } else {
            write_status(&mut stdout().lock(), &fleet)
        };
        let failing = fleet.destinations.iter().filter_map(|to| {
            let help = to.held.map(
                |_| "\n  help: fix the destination, or skip the event with `labtap store skip`",
            );
            Some(format!("\"{}\": {}{}", to.id, to.error.as_ref()?, help.unwrap_or_default()))
        });
        let problems =
            fleet.proof_failure.iter().cloned().chain(failing).collect::<Vec<_>>().join("\n");
        ensure!(
            problems.is_empty(),
            "{}",
            problems.lines().map(printable).collect::<Vec<_>>().join("\n")
        );
        Ok(())
    }
}

fn write_status(out: &mut impl Write, fleet: &Fleet) -> std::io::Result<()> {
    let open = counted(fleet.open_anomalies.cast_unsigned(), "finding");
    writeln!(
        out,
        "last checkpoint: {}; last whole check: {}; {open} to review\n",
        ago(fleet.last_checkpoint),
        ago(fleet.last_verified)
    )?;
    let mut agents =
        vec![["AGENT", "SITE", "STATE", "HEARD", "BACKLOG", "CHAIN", "SEQ"].map(String::from)];
    agents.extend(fleet.agents.iter().map(|agent| {
        let [name, site, state, chain] =
            [&*agent.name, &agent.site_id, agent.state.as_str(), agent.chain.as_str()]
                .map(String::from);
        [
            name,
            site,
            state,
            ago(Some(agent.last_heard)),
            agent.backlog.to_string(),
            chain,
            agent.seq.to_string(),
        ]
    }));
    table(out, &agents)?;
    let mut destinations =
        vec![["DESTINATION", "KIND", "STATE", "BACKLOG", "OLDEST"].map(String::from)];
    destinations.extend(fleet.destinations.iter().map(|to| {
        let state =
            to.held.map(|_| "held").or(to.error.as_ref().map(|_| "failing")).unwrap_or("ok");
        let oldest = if to.backlog == 0 {
            "-".into()
        } else {
            duration_text(to.oldest_waiting_seconds.cast_unsigned())
        };
        [to.id.clone(), to.kind.clone(), state.into(), to.backlog.to_string(), oldest]
    }));
    if fleet.destinations.is_empty() {
        Ok(())
    } else {
        writeln!(out).and_then(|()| table(out, &destinations))
    }
}
