//! Copies of the outbox and the stores that the release wrote, and what it found in them.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use super::fixture;
use crate::support::databases::Postgres;
use crate::support::{Engine, Lab, Store, labtap, run};

/// The agent as it was killed. Its destination is offline.
pub(super) fn lab() -> Lab {
    let lab = Lab::new("");
    unpack("outbox.tar.gz", &lab.path(""));
    lab
}

/// Starts that agent in its own folder, where the paths of its log and its exports begin.
pub(super) fn start(lab: &mut Lab) {
    lab.start_as(lab.command(&["run"]).current_dir(lab.path("")));
}

/// The stopped store. On SQLite it holds the events that the agent had delivered.
pub(super) fn store(engine: Engine) -> Store {
    let mut store = Store::new(None);
    std::fs::remove_dir_all(store.path("data")).unwrap();
    match engine {
        Engine::Sqlite => unpack("store-sqlite.tar.gz", &store.path("")),
        Engine::Postgres => {
            unpack("store-postgres.tar.gz", &store.path(""));
            let postgres = Postgres::start();
            postgres.sql(&text(&store.path("dump.sql")));
            let url = postgres.url("postgres");
            // The manual asks for this after each upgrade.
            run(&mut labtap(&["store", "migrate", "--database-url", &url])).ok();
            store.database_url = Some(url);
            store.postgres = Some(postgres);
        }
    }
    store.token = secret(&store, "agent");
    store
}

/// A token, a password or an invitation's secret, by its name in `make_fixtures/central.py`.
pub(super) fn secret(store: &Store, name: &str) -> String {
    json(&store.path("expected/secrets.json"))[name].as_str().unwrap().into()
}

pub(super) fn text(path: &Path) -> String {
    std::fs::read_to_string(path).unwrap()
}

pub(super) fn json(path: &Path) -> Value {
    serde_json::from_str(&text(path)).unwrap()
}

/// The lines of one stream, each with its line feed.
pub(super) fn lines_of(stream: &Value, lines: &str) -> String {
    let is_in_stream =
        |line: &&str| serde_json::from_str::<Value>(line).unwrap()["stream"] == *stream;
    lines.split_inclusive('\n').filter(is_in_stream).collect()
}

/// The hash of each payload that the events name.
pub(super) fn payload_hashes(events: &[Value]) -> Vec<&str> {
    events.iter().filter_map(|event| event["payload"]["sha256"].as_str()).collect()
}

fn unpack(name: &str, folder: &Path) {
    run(Command::new("tar").arg("-xzof").arg(fixture(name)).arg("-C").arg(folder)).ok();
}
