use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{
    Daemon, Ran, built, labtap_at, messages, parse_lines, run, sha256, wait_for, wait_until, wire,
    with_code,
};

/// Settings for an `answer` instrument whose id is its protocol's name. More keys may be appended.
pub(crate) fn instrument(protocol: &str, link: &str) -> String {
    format!(
        "[[instrument]]\nid = \"{protocol}\"\nprotocol = \"{protocol}\"\nmode = \"answer\"\nlink = {{ {link} }}\n"
    )
}

pub(crate) fn listening(protocol: &str) -> String {
    instrument(protocol, "listen = \"127.0.0.1:0\"")
}

/// Like [`instrument`], but in the given mode and with a link to an LIS.
pub(crate) fn between(mode: &str, protocol: &str, link: &str, lis: &str) -> String {
    instrument(protocol, link).replace("\"answer\"", &format!("{mode:?}"))
        + &format!("lis = {{ {lis} }}\n")
}

/// An agent's folder, and its process while it runs.
pub(crate) struct Lab {
    pub(crate) agent: Option<Daemon>,
    binary: PathBuf,
    folder: TempDir,
}

impl Lab {
    pub(crate) fn new(settings: &str) -> Self {
        Self::of(built(), settings)
    }

    pub(crate) fn of(binary: &Path, settings: &str) -> Self {
        let lab = Self { agent: None, binary: binary.into(), folder: TempDir::new().unwrap() };
        lab.configure(settings);
        lab
    }

    pub(crate) fn started(settings: &str) -> Self {
        let mut lab = Self::new(settings);
        lab.start();
        lab
    }

    pub(crate) fn configure(&self, settings: &str) {
        std::fs::write(
            self.path("labtap.toml"),
            format!("site = \"SITE-T\"\ndata_dir = \"data\"\n{settings}"),
        )
        .unwrap();
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn command(&self, args: &[&str]) -> Command {
        let mut command = labtap_at(&self.binary, args);
        command.arg("--config").arg(self.path("labtap.toml"));
        command
    }

    pub(crate) fn run(&self, args: &[&str]) -> Ran {
        run(&mut self.command(args))
    }

    pub(crate) fn start(&mut self) {
        self.start_as(&mut self.command(&["run"]));
    }

    pub(crate) fn start_as(&mut self, command: &mut Command) {
        self.agent
            .insert(Daemon::spawn(command, &self.folder.path().join("agent.out")))
            .wait_for_line(" started: ");
    }

    pub(crate) fn daemon(&self) -> &Daemon {
        self.agent.as_ref().unwrap()
    }

    #[track_caller]
    pub(crate) fn stop(&mut self) {
        self.agent.take().unwrap().stop();
    }

    pub(crate) fn kill(&mut self) {
        self.agent = None;
    }

    /// Removes the gap file that a killed agent leaves in the system's memory, as a power cut would.
    pub(crate) fn forget_memory(&self) {
        let place = sha256(self.path("data/gaps.json").as_os_str().as_encoded_bytes());
        let user = rustix::process::geteuid().as_raw();
        let _ = std::fs::remove_file(format!("/dev/shm/labtap-{user}-{}", &place[..16]));
    }

    pub(crate) fn status(&self) -> Value {
        let ran = self.run(&["status", "--json"]);
        let status: Value =
            serde_json::from_str(&ran.stdout).unwrap_or_else(|_| panic!("{}", ran.stderr));
        assert_eq!(status["healthy"], ran.code == Some(0));
        status
    }

    /// Waits for the status to name a problem.
    #[track_caller]
    pub(crate) fn wait_for_problem(&self, text: &str) -> Value {
        wait_for(text, || {
            Some(self.status()).filter(|status| status["problems"].to_string().contains(text))
        })
    }

    #[track_caller]
    pub(crate) fn wait_until_delivered(&self) {
        wait_until("the backlog to drain", || {
            self.status()["destinations"].as_array().unwrap().iter().all(|to| to["backlog"] == 0)
        });
    }

    pub(crate) fn link(&self, id: &str) -> Value {
        self.status()["links"]
            .as_array()
            .unwrap()
            .iter()
            .find(|link| link["id"] == id)
            .unwrap()
            .clone()
    }

    pub(crate) fn address(&self, id: &str) -> String {
        self.link(id)["address"].as_str().unwrap().into()
    }

    /// Waits until a polled source has finished its first poll and committed what it found.
    pub(crate) fn wait_until_watching(&self, id: &str) {
        wait_until(id, || self.link(id)["state"] == "watching");
    }

    /// The address on which the other side (LIS or device) of a relay or tap listens.
    pub(crate) fn other_address(&self, id: &str) -> String {
        let links = self.status()["links"].take();
        let other = links
            .as_array()
            .unwrap()
            .iter()
            .find(|link| link["id"] == id && link["side"] != "link");
        other.unwrap()["address"].as_str().unwrap().into()
    }

    /// Keeps the outbox's write lock until the result is dropped, so that commits stall and then
    /// fail.
    pub(crate) fn lock_outbox(&self) -> rusqlite::Connection {
        let database = rusqlite::Connection::open(self.path("data/outbox.db")).unwrap();
        database.execute_batch("BEGIN IMMEDIATE").unwrap();
        database
    }

    pub(crate) fn connect(&self, id: &str) -> TcpStream {
        wire::connect(&self.address(id))
    }

    pub(crate) fn lines(&self) -> String {
        self.run(&["events", "--json"]).ok().stdout
    }

    pub(crate) fn events(&self) -> Vec<Value> {
        parse_lines(&self.lines())
    }

    /// Waits for at least `count` events with a code, and returns all of them.
    #[track_caller]
    pub(crate) fn wait_for(&self, code: &str, count: usize) -> Vec<Value> {
        wait_for(code, || {
            Some(with_code(&self.events(), code)).filter(|found| found.len() >= count)
        })
    }

    /// Stops the agent, so that no more events can arrive, and returns its message events.
    pub(crate) fn messages_at_end(&mut self) -> Vec<Value> {
        self.stop();
        messages(&self.events())
    }

    /// Every payload in the outbox, joined.
    pub(crate) fn all_payloads(&self) -> Vec<u8> {
        let database = rusqlite::Connection::open(self.path("data/outbox.db")).unwrap();
        let mut select = database.prepare("SELECT bytes FROM payloads").unwrap();
        select
            .query_map([], |row| row.get::<_, Vec<u8>>(0))
            .unwrap()
            .flat_map(Result::unwrap)
            .collect()
    }

    /// The gap events of one entity.
    pub(crate) fn gaps(&self, id: &str) -> Vec<Value> {
        let mut gaps = with_code(&self.events(), "AUDIT_WRITE_FAILED");
        gaps.retain(|gap| gap["entity_id"] == id);
        gaps
    }

    pub(crate) fn payload(&self, event: &Value) -> Vec<u8> {
        self.run(&["payload", event["payload"]["sha256"].as_str().unwrap()]).ok().bytes
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        self.kill();
        self.forget_memory();
        if std::thread::panicking() {
            eprintln!("{}", self.run(&["events", "--last", "40"]).stdout);
        }
    }
}
