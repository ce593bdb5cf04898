//! A backlog of a million events: the cost of each event, and how fast the backlog is delivered.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::harness::{self, Server, median};
use crate::load::{self, RingFile};

const STEP: usize = 100_000;

pub(crate) fn run() -> Result<()> {
    let folder = harness::folder()?;
    let store_port = harness::free_port()?;
    let folder = folder.path();
    let floor = load::start_receiver(Some(RingFile::new()?))?;
    let floor_rate = || load::send_for_seconds(floor, 64, 2).map(|run| run.rate());
    let agent = Server::answering_agent(folder, store_port)?;
    let mut floors = vec![floor_rate()?];
    let mut costs = Vec::new();
    for _ in 0..10 {
        let before = agent.cpu_seconds()?;
        let run = load::send_results(agent.port, 64, |sent| sent < STEP)?;
        costs.push(
            [run.seconds, agent.cpu_seconds()? - before].map(|seconds| seconds * 1e6 / STEP as f64),
        );
    }
    floors.push(floor_rate()?);
    for (name, [time, cpu]) in [("100,000", costs[1]), ("900,000", costs[9])] {
        println!("with {name} waiting, an event takes {time:.1} µs, and {cpu:.1} µs of processor");
    }
    println!(
        "the processor's cost at the end is {:.2} times that at 100,000",
        costs[9][1] / costs[1][1]
    );
    println!("peak memory on the way to a million: {:.1} MB", agent.memory_mb("VmHWM")?);
    println!(
        "outbox bytes for each message of {} bytes: {}",
        load::hl7_result(0).len(),
        harness::disk_bytes(&folder.join("agent"))? / (10 * STEP as u64)
    );

    drop(agent);
    let _store = Server::store(folder, store_port)?;
    let started = Instant::now();
    let agent = Server::answering_agent(folder, store_port)?;
    load::send_results(agent.port, 1, |_| false)?;
    println!(
        "from a start with a million waiting to the first ACK: {} ms",
        started.elapsed().as_millis()
    );
    let before = waiting_events(folder)?;
    let started = Instant::now();
    while waiting_events(folder)? > before / 2 {
        std::thread::sleep(Duration::from_millis(500));
    }
    let drained = (before - waiting_events(folder)?) as f64 / started.elapsed().as_secs_f64();
    let waiting = waiting_events(folder)?;
    let run = load::send_for_seconds(agent.port, 64, 3)?;
    let beside = (waiting + run.latencies_ms.len() - waiting_events(folder)?) as f64 / run.seconds;
    println!(
        "under 64 links while draining: {:.0} ACKs and {beside:.0} deliveries a second",
        run.rate()
    );
    println!(
        "ACK time while draining: median {:.1} ms, 99th percentile {:.1} ms",
        run.percentile(50),
        run.percentile(99)
    );
    println!("peak memory while draining under 64 links: {:.1} MB", agent.memory_mb("VmHWM")?);
    drop(agent);
    floors.push(floor_rate()?);
    println!(
        "drained {drained:.0} events a second, {:.2} of the 64-link floor",
        drained / median(floors)
    );
    Ok(())
}

/// Measures an idle agent.
pub(crate) fn idle() -> Result<()> {
    const SECONDS: u64 = 20;
    let folder = harness::folder()?;
    let store_port = harness::free_port()?;
    let _store = Server::store(folder.path(), store_port)?;
    let agent = Server::answering_agent(folder.path(), store_port)?;
    load::send_results(agent.port, 1, |sent| sent < 10)?;
    std::thread::sleep(Duration::from_secs(3));
    let cpu = agent.cpu_seconds()?;
    let written = agent.written_bytes()?;
    std::thread::sleep(Duration::from_secs(SECONDS));
    let share = (agent.cpu_seconds()? - cpu) / SECONDS as f64 * 100.0;
    println!(
        "over {SECONDS} s: {} bytes written, {share:.4}% of a core",
        agent.written_bytes()? - written
    );
    println!(
        "resident memory: {:.1} MB, of which {:.1} MB is not shared code",
        agent.memory_mb("VmRSS")?,
        agent.memory_mb("RssAnon")?
    );
    Ok(())
}

fn waiting_events(folder: &Path) -> Result<usize> {
    let status =
        harness::labtap(folder, &["status", "--json", "--config", "agent.toml"]).output()?.stdout;
    let status = String::from_utf8(status)?;
    Ok(status
        .split_once("\"backlog\":")
        .and_then(|(_, rest)| rest.split(',').next())
        .context("the status has no backlog")?
        .parse()?)
}
