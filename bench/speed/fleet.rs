//! A thousand agents at once. Each has its own connection, and sends again as soon as it has a
//! reply.

use std::time::Instant;

use anyhow::{Result, anyhow};
use jiff::Timestamp;

use crate::client::{Client, SimulatedAgent};
use crate::harness::{self, Server};
use crate::load::Measurement;

const AGENTS: usize = 1000;
const BATCHES: u64 = 10;
const EVENTS: u64 = 10;

pub(crate) fn run() -> Result<()> {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: limit.maximum, ..limit },
    )?;
    let folder = harness::folder()?;
    let port = harness::free_port()?;
    let token = harness::token(folder.path(), "agent")?;
    let admin = harness::token(folder.path(), "admin")?;
    let store = Server::store(folder.path(), port)?;
    let clients = (0..AGENTS).map(|_| Client::connect(port, &token)).collect::<Result<Vec<_>>>()?;
    let agent = |number: usize, mut client: Client| {
        let mut simulated = SimulatedAgent::new(number);
        client.call("POST /v1/heartbeat", simulated.heartbeat().as_bytes())?;
        let batch = |batch| {
            let mut body = Vec::new();
            let started = Instant::now();
            for event in 0..EVENTS {
                simulated.append_event(
                    (number as u64 * BATCHES + batch) * EVENTS + event,
                    Timestamp::now(),
                    &mut body,
                );
            }
            client.call("POST /v1/events", &body).map(|_| started.elapsed().as_secs_f64() * 1e3)
        };
        (0..BATCHES).map(batch).collect::<Result<Vec<_>>>()
    };
    let started = Instant::now();
    let latencies_ms = std::thread::scope(|threads| {
        let agents: Vec<_> = clients
            .into_iter()
            .enumerate()
            .map(|(number, client)| threads.spawn(move || agent(number, client)))
            .collect();
        agents
            .into_iter()
            .map(|agent| agent.join().map_err(|_| anyhow!("an agent panicked"))?)
            .collect::<Result<Vec<_>>>()
    });
    let mut run = Measurement {
        latencies_ms: latencies_ms?.concat(),
        seconds: started.elapsed().as_secs_f64(),
    };
    run.latencies_ms.sort_by(f64::total_cmp);
    println!(
        "{AGENTS} agents, none refused: {:.0} batches of {EVENTS} a second; wait for a receipt: median {:.0} ms, 99th percentile {:.0} ms",
        run.rate(),
        run.percentile(50),
        run.percentile(99)
    );
    let started = Instant::now();
    Client::connect(port, &admin)?.call("GET /api/compliance/audit/fleet", b"")?;
    println!(
        "the fleet's page: {} ms; the store's peak memory: {:.0} MB",
        started.elapsed().as_millis(),
        store.memory_mb("VmHWM")?
    );
    Ok(())
}
