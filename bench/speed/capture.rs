//! Capture speed while the store is down, compared with two other HL7 receivers (the peers) and
//! with the floor: a reference receiver that only writes, syncs and replies.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::harness::{self, Server, median};
use crate::load::{self, RingFile};

const LINKS: [usize; 2] = [1, 64];

pub(crate) fn run() -> Result<()> {
    let folder = harness::folder()?;
    let floor = load::start_receiver(Some(RingFile::new()?))?;
    let agent = Server::answering_agent(folder.path(), harness::free_port()?)?;
    let peers = start_peers(folder.path())?;
    let mut receivers = vec![("the floor", floor, None), ("labtap", agent.port, Some(&agent))];
    receivers.extend(peers.iter().map(|(name, server)| (*name, server.port, Some(server))));

    // The receivers take turns, so that a change in the disk's speed affects them all equally.
    let mut rates = vec![[const { Vec::new() }; 2]; receivers.len()];
    for _ in 0..3 {
        for (column, links) in LINKS.into_iter().enumerate() {
            for ((_, port, _), rates) in receivers.iter().zip(&mut rates) {
                rates[column].push(load::send_for_seconds(*port, links, 3)?.rate());
            }
        }
    }
    let rates: Vec<_> = rates.into_iter().map(|runs| runs.map(median)).collect();
    println!(
        "{:28} {:>9} {:>6} {:>9} {:>6} {:>8}",
        "messages a second", "1 link", "share", "64 links", "share", "peak MB"
    );
    for ((name, _, server), [one, many]) in receivers.iter().zip(&rates) {
        let peak = server.map_or(Ok("-".into()), |server| {
            server.memory_mb("VmHWM").map(|peak| format!("{peak:.1}"))
        })?;
        println!(
            "{name:28} {one:9.0} {:6.2} {many:9.0} {:6.2} {peak:>8}",
            one / rates[0][0],
            many / rates[0][1]
        );
    }
    Ok(())
}

/// Starts the peers that are available. Each needs its script, from `../shared/bench`, and the
/// libraries that `bench/peers` installs.
fn start_peers(folder: &Path) -> Result<Vec<(&'static str, Server)>> {
    let scripts = harness::checkout().join("../shared/bench");
    let parts = harness::checkout().join("target/parts");
    let mut peers = Vec::new();
    for (name, program, script, file) in [
        ("Medplum, storing nothing", "node".into(), "medplum_peer.mjs", None),
        ("Medplum with SQLite", "node".into(), "medplum_peer.mjs", Some("medplum.db")),
        (
            "python-hl7 with SQLite",
            parts.join("python/bin/python3"),
            "python_hl7_peer.py",
            Some("python.db"),
        ),
    ] {
        let port = harness::free_port()?;
        let mut command = Command::new::<std::path::PathBuf>(program);
        command
            .arg(scripts.join(script))
            .arg(port.to_string())
            .args(file.map(|file| folder.join(file)))
            .current_dir(parts.join("peers"));
        match Server::start(&mut command, port) {
            Ok(server) => peers.push((name, server)),
            Err(_) => println!("{name} is not at hand"),
        }
    }
    Ok(peers)
}
