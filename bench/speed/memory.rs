//! The agent's peak memory under the traffic that needs the most, on a sound and a stalled disk.

use std::io::{self, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::harness::{self, Server};

const LARGEST: usize = (16 << 20) - 200;
const FLOOD_TIME: Duration = Duration::from_secs(4);

/// What each of some connections sends, over and over.
struct Flood {
    name: &'static str,
    connections: usize,
    bytes: Vec<u8>,
}

pub(crate) fn run() -> Result<()> {
    let library = harness::folder()?;
    let bad_disk = build_bad_disk(library.path())?;
    let relay =
        format!("mode = \"relay\"\nlis = {{ connect = \"127.0.0.1:{}\" }}", start_mute_lis()?);
    println!("{:52} {:>8} {:>8} {:>8} {:>8}", "peak MB", "answer", "stalled", "relay", "stalled");
    for flood in floods() {
        print!("{:52}", flood.name);
        for settings in ["mode = \"answer\"", &relay] {
            for is_stalled in [false, true] {
                print!(" {:8.0}", peak_mb(&flood, settings, &bad_disk, is_stalled)?);
            }
        }
        println!();
    }
    println!(
        "all of these in turn, on both kinds of link, with payloads forwarded to three stores: {:.0}",
        mixed_peak_mb(&relay)?
    );
    Ok(())
}

fn floods() -> Vec<Flood> {
    let header = "MSH|^~\\&|A||||||ORU^R01|1|P|2.5|||NE|NE\r";
    let frame = |content: &[u8]| [b"\x0b", content, b"\x1c\r"].concat();
    let image =
        |byte, bytes| frame(&[header.as_bytes(), b"OBX|1|ED|IMG||", &vec![byte; bytes]].concat());
    let ids: Vec<_> = (0..380).map(|id| id.to_string()).collect();
    let with_ids = format!("{header}PID|1||{}\r", ids.join("~"));
    let flood = |name, connections, bytes| Flood { name, connections, bytes };
    vec![
        flood("8 links, messages of 16 MiB", 8, image(b'A', LARGEST)),
        flood("8 links, 16 MiB that triple when decoded", 8, image(0x80, LARGEST)),
        flood("256 links, messages of 1 MiB", 256, image(b'A', 1 << 20)),
        flood(
            "64 links, batches of 10,000 short messages",
            64,
            frame(header.repeat(10_000).as_bytes()),
        ),
        flood(
            "8 links, batches of 10,000 with 380 patient ids each",
            8,
            frame(with_ids.repeat(10_000).as_bytes()),
        ),
        flood(
            "256 links, short messages with no pause",
            256,
            frame(header.as_bytes()).repeat(1000),
        ),
    ]
}

fn peak_mb(flood: &Flood, settings: &str, bad_disk: &Path, is_stalled: bool) -> Result<f64> {
    let folder = harness::folder()?;
    let environment = [("LD_PRELOAD", bad_disk), ("BAD_DISK_FLAGS", folder.path())];
    let agent = Server::agent_with(folder.path(), settings, &environment)?;
    if is_stalled {
        std::fs::write(folder.path().join("StallSync"), "")?;
    }
    send(&[(agent.port, flood)])?;
    agent.memory_mb("VmHWM")
}

/// One agent gets every flood, so whatever an earlier one leaves behind adds to the peak.
fn mixed_peak_mb(relay: &str) -> Result<f64> {
    let folder = harness::folder()?;
    let relay_port = harness::free_port()?;
    let (mut stores, mut destinations) = (Vec::new(), String::new());
    for id in ["first", "second", "third"] {
        let (store, port) = (folder.path().join(id), harness::free_port()?);
        std::fs::create_dir(&store)?;
        std::fs::write(store.join("token"), harness::token(&store, "agent")?)?;
        stores.push(Server::store(&store, port)?);
        destinations += &format!(
            "[[destination]]\nid = {id:?}\nkind = \"store\"\nurl = \"http://127.0.0.1:{port}\"\ntoken_file = \"{id}/token\"\n"
        );
    }
    let link = |id: &str, port| {
        format!(
            "[[instrument]]\nid = {id:?}\nprotocol = \"hl7\"\nlink = {{ listen = \"127.0.0.1:{port}\" }}"
        )
    };
    let answer_port = harness::free_port()?;
    let settings = format!(
        "site = \"B\"\ndata_dir = \"agent\"\npayloads = \"forward\"\n{}\nmode = \"answer\"\n{}\n{relay}\n{destinations}",
        link("answer", answer_port),
        link("relay", relay_port),
    );
    std::fs::write(folder.path().join("agent.toml"), settings)?;
    let agent = Server::start(
        &mut harness::labtap(folder.path(), &["run", "--config", "agent.toml"]),
        answer_port,
    )?;
    let floods = floods();
    for (one, other) in floods.iter().zip(floods.iter().cycle().skip(1)) {
        send(&[(answer_port, one), (relay_port, other)])?;
    }
    agent.memory_mb("VmHWM")
}

/// Sends each flood to its port, all at once.
fn send(floods: &[(u16, &Flood)]) -> Result<()> {
    let connect = |&(port, flood): &(u16, &Flood)| {
        (0..flood.connections).map(move |_| TcpStream::connect(("127.0.0.1", port)))
    };
    let links: Vec<Vec<_>> =
        floods.iter().map(|flood| connect(flood).collect()).collect::<io::Result<_>>()?;
    std::thread::scope(|threads| {
        for ((_, flood), links) in floods.iter().zip(&links) {
            for mut link in links {
                threads.spawn(move || while link.write_all(&flood.bytes).is_ok() {});
            }
        }
        std::thread::sleep(FLOOD_TIME);
        links.iter().flatten().for_each(|link| drop(link.shutdown(Shutdown::Both)));
    });
    Ok(())
}

/// The tests' library that makes syncs stall.
fn build_bad_disk(folder: &Path) -> Result<PathBuf> {
    let library = folder.join("libbad_disk.so");
    let mut rustc = Command::new("rustc");
    rustc.args(["--edition=2024", "--crate-type=cdylib", "-O", "tests/peers/bad_disk.rs", "-o"]);
    ensure!(
        rustc.arg(&library).current_dir(harness::checkout()).status()?.success(),
        "rustc failed"
    );
    Ok(library)
}

/// An LIS that never replies, so that every message waits for its verdict. Returns its port.
fn start_mute_lis() -> Result<u16> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let port = listener.local_addr()?.port();
    std::thread::spawn(move || {
        for mut link in listener.incoming().flatten() {
            std::thread::spawn(move || io::copy(&mut link, &mut io::sink()));
        }
    });
    Ok(port)
}
