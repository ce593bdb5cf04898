//! The time that a relay adds to a round trip, compared with socat and with a direct link.

use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};

use crate::harness::{self, Server, median};
use crate::load::{self, RingFile};

pub(crate) fn run() -> Result<()> {
    // The LIS answers at once from memory, so the relay's sync cannot overlap with the LIS's own
    // delay.
    let lis = load::start_receiver(None)?;
    let folder = harness::folder()?;
    let port = harness::free_port()?;
    let ends = [
        format!("TCP-LISTEN:{port},bind=127.0.0.1,fork,nodelay"),
        format!("TCP:127.0.0.1:{lis},nodelay"),
    ];
    let socat = Server::start(Command::new("socat").args(ends), port).context("socat is needed")?;
    let agent = Server::agent(
        folder.path(),
        &format!("mode = \"relay\"\nlis = {{ connect = \"127.0.0.1:{lis}\" }}"),
    )?;

    let mut ring = RingFile::new()?;
    let message = load::hl7_result(0);
    let mut syncs = Vec::new();
    let mut trips = [const { Vec::new() }; 3];
    for _ in 0..3 {
        for _ in 0..2000 {
            let started = Instant::now();
            ring.write_and_sync(message.as_bytes())?;
            syncs.push(started.elapsed().as_secs_f64() * 1e3);
        }
        for (port, runs) in [lis, socat.port, agent.port].into_iter().zip(&mut trips) {
            runs.push(load::send_for_seconds(port, 1, 2)?);
        }
    }
    let [direct, socat, relay] = trips.map(|runs| {
        [50, 99].map(|percent| median(runs.iter().map(|run| run.percentile(percent)).collect()))
    });
    println!("{:28} {:>9} {:>9} {:>9}", "round trip, ms", "median", "added", "99th");
    for (name, [middle, tail]) in [("direct", direct), ("socat", socat), ("labtap relay", relay)] {
        println!("{name:28} {middle:9.3} {:9.3} {tail:9.3}", middle - direct[0]);
    }
    let sync = median(syncs);
    println!("{:28} {sync:9.3}", "one disk sync");
    println!(
        "labtap adds {:.2} times what socat and one sync add",
        (relay[0] - direct[0]) / (socat[0] - direct[0] + sync)
    );
    Ok(())
}
