//! Helpers that the tests share. Tests wait for conditions, and get their ports from the system.

mod agent;
#[cfg(target_os = "linux")]
pub(crate) mod bad_disk;
pub(crate) mod browser;
mod chain;
pub(crate) mod databases;
pub(crate) mod disk;
pub(crate) mod exports;
pub(crate) mod fixture;
pub(crate) mod http;
pub(crate) mod load;
mod losses;
pub(crate) mod probe;
mod process;
mod pty;
pub(crate) mod relay;
mod store;
pub(crate) mod tls;
pub(crate) mod wire;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub(crate) use agent::{Lab, between, instrument, listening};
pub(crate) use chain::Chain;
pub(crate) use process::{Daemon, Ran, built, capped, labtap, labtap_at, run};
pub(crate) use pty::Pty;
use serde_json::Value;
use sha2::{Digest, Sha256};
pub(crate) use store::{Engine, Store};

pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

/// Makes two tests from each function that takes an `Engine`: one on SQLite and one on PostgreSQL.
macro_rules! on_both_engines {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[test]
            fn sqlite() {
                super::$name(crate::support::Engine::Sqlite);
            }

            #[test]
            #[ignore = "needs PostgreSQL"]
            fn postgres() {
                super::$name(crate::support::Engine::Postgres);
            }
        }
    )+};
}

#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut is_done: impl FnMut() -> bool) {
    wait_for(what, || is_done().then_some(()));
}

pub(crate) fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(bytes))
}

pub(crate) fn parse_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub(crate) fn with_code(events: &[Value], code: &str) -> Vec<Value> {
    events.iter().filter(|event| event["event"] == code).cloned().collect()
}

/// The events that each record one message, complete or not.
pub(crate) fn messages(events: &[Value]) -> Vec<Value> {
    events.iter().filter(|event| is_message(event)).cloned().collect()
}

fn is_message(event: &Value) -> bool {
    event.get("payload").is_some()
        && event["event"] != "LINK_NOISE_SKIPPED"
        && event["event"] != "INSTRUMENT_MESSAGE_REJECTED"
}

/// The sum of the numbers at a JSON pointer in each event.
pub(crate) fn total(events: &[Value], pointer: &str) -> u64 {
    events.iter().filter_map(|event| event.pointer(pointer)?.as_u64()).sum()
}

/// The text at a JSON pointer in each event.
pub(crate) fn column<'a>(events: &'a [Value], pointer: &str) -> Vec<&'a str> {
    events
        .iter()
        .map(|event| event.pointer(pointer).and_then(Value::as_str).unwrap_or(""))
        .collect()
}

/// The path of a reference file in `shared/`, next to the checkout.
pub(crate) fn shared(path: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared").join(path);
    assert!(path.exists(), "{} is needed", path.display());
    path
}

pub(crate) fn system_library(name: &str) -> PathBuf {
    let folder = format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    let path = PathBuf::from(folder).join(name);
    assert!(path.exists(), "{} is needed", path.display());
    path
}

/// Every file under a folder.
pub(crate) fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

pub(crate) fn append(path: &Path, bytes: impl AsRef<[u8]>) {
    let file = std::fs::File::options().append(true).create(true).open(path);
    file.and_then(|mut file| std::io::Write::write_all(&mut file, bytes.as_ref())).unwrap();
}

pub(crate) fn holds(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|window| window == text.as_bytes())
}

pub(crate) fn copy_folder(from: &Path, to: &Path) {
    let _ = std::fs::remove_dir_all(to);
    run(std::process::Command::new("cp").arg("-a").arg(from).arg(to)).ok();
}
