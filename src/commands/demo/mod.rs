//! A real store and a real agent in one process, fed by simulated analyzers.

mod analyzers;
mod bench;

use std::io::{Write, stdout};
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};

use clap::Args;
use labtap_agent::{Agent, Config, Logging};
use labtap_protocols::message::Protocol;
use labtap_store::{IfAbsent, Role, Server, Transport};
use tokio::task::JoinSet;

use crate::output::{EVENT_HEADING, event_row};
use crate::runtime;

#[derive(Args)]
pub(super) struct Demo {
    /// Keep the demo's files here, instead of in a folder that is removed at the end
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

impl Demo {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let _logging = Logging::to_stderr(tracing::Level::WARN);
        match self.data_dir {
            Some(folder) => runtime::block_on(run(&folder)),
            None => runtime::block_on(run(tempfile::Builder::new()
                .prefix("labtap-demo-")
                .tempdir()?
                .path())),
        }
    }
}

async fn run(folder: &Path) -> anyhow::Result<()> {
    let stop = runtime::stop_signal()?;
    let (store_dir, config) = (folder.join("store"), folder.join("demo.toml"));
    let store = super::store::open(&store_dir, IfAbsent::Create)?.observed_by(|line| {
        let _ =
            writeln!(stdout(), "{}", event_row(&serde_json::from_slice(line).unwrap_or_default()));
    });
    // Inside the store's own folder, which only its owner can read.
    std::fs::write(store_dir.join("demo.token"), store.create_token("demo", Role::Agent)?)?;
    let server = Server::bind(store, (Ipv4Addr::LOCALHOST, 0).into(), Transport::Loopback).await?;
    let printer = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    std::fs::write(folder.join("analyzer.log"), "")?;
    std::fs::write(&config, configuration(&server.url(), printer.local_addr()?.port()))?;
    let agent = Agent::start(Config::load(&config)?).await?;

    let links = agent.links();
    let address = |id: &str| {
        links.iter().find(|link| link.id == id).map(|link| link.address.clone()).unwrap_or_default()
    };
    let (hl7, astm) = (address("hematology"), address("chemistry"));
    let (config, store_dir) = (config.display(), store_dir.display());
    writeln!(
        stdout(),
        "A store, an agent and a simulated bench are running on loopback. Ctrl+C stops them.

Send your own messages:
  HL7 (MLLP)  {hl7}    labtap send --to {hl7} FILE
  ASTM        {astm}    labtap send --to {astm} FILE

Look around, from another terminal:
  labtap status --config {config}
  labtap events --config {config} --json
  labtap store verify --data-dir {store_dir}

Each event, as the store at {} commits it:

{EVENT_HEADING}",
        server.url()
    )?;

    let mut tasks = JoinSet::new();
    tasks.spawn(server.run());
    tasks.spawn(analyzers::simulate(Protocol::Hl7, hl7));
    tasks.spawn(analyzers::simulate(Protocol::Astm, astm));
    tasks.spawn(bench::printer(printer));
    tasks.spawn(bench::software(address("labels"), folder.join("analyzer.log")));
    Ok(agent.run_until(stop).await?)
}

fn configuration(store: &str, printer: u16) -> String {
    // The usual port where it is free, and otherwise any.
    let port = |usual: u16| TcpListener::bind((Ipv4Addr::LOCALHOST, usual)).map_or(0, |_| usual);
    format!(
        include_str!("demo.toml"),
        hl7 = port(2575),
        astm = port(4010),
        printer = printer,
        store = store
    )
}
