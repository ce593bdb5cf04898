use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{Daemon, Ran, http, labtap, parse_lines, run};

/// A store's folder, and the store while it runs. It keeps its address through a restart.
pub(crate) struct Store {
    pub(crate) server: Option<Daemon>,
    pub(crate) url: String,
    /// An agent's token.
    pub(crate) token: String,
    flags: Vec<String>,
    folder: TempDir,
}

impl Store {
    pub(crate) fn started() -> Self {
        Self::started_with(&[])
    }

    pub(crate) fn started_with(flags: &[&str]) -> Self {
        let (flags, folder) =
            (flags.iter().map(ToString::to_string).collect(), TempDir::new().unwrap());
        let mut store = Self {
            server: None,
            url: "http://127.0.0.1:0".into(),
            token: String::new(),
            flags,
            folder,
        };
        store.token = store.create_token("agent", "bench-1");
        std::fs::write(store.path("token"), &store.token).unwrap();
        store.start();
        store
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn address(&self) -> &str {
        self.url.split_once("//").unwrap().1
    }

    pub(crate) fn command(&self, args: &[&str]) -> Command {
        let mut command = labtap(&["store"]);
        command.args(args).arg("--data-dir").arg(self.path("data"));
        command
    }

    pub(crate) fn run(&self, args: &[&str]) -> Ran {
        run(&mut self.command(args))
    }

    pub(crate) fn start(&mut self) {
        // Another test's connection may have our port for a moment.
        let mut server = super::wait_for("the store's port", || {
            let mut command = self.command(&["serve", "--listen", self.address()]);
            let mut server = Daemon::spawn(command.args(&self.flags), &self.path("store.out"));
            super::wait_until("the store to speak", || {
                server.output().contains('\n') || server.has_ended()
            });
            (!server.output().contains("in use")).then_some(server)
        });
        self.url = server.wait_for_line("listening on ");
        self.server = Some(server);
    }

    pub(crate) fn stop(&mut self) {
        self.server.take().unwrap().stop();
    }

    pub(crate) fn kill(&mut self) {
        self.server = None;
    }

    pub(crate) fn create_token(&self, role: &str, name: &str) -> String {
        self.run(&["token", "create", "--role", role, "--name", name]).ok().stdout.trim_end().into()
    }

    /// The `[[destination]]` for this store. More keys may follow it.
    pub(crate) fn destination(&self) -> String {
        self.destination_at("central", &self.url)
    }

    pub(crate) fn destination_at(&self, id: &str, url: &str) -> String {
        format!(
            "[[destination]]\nid = \"{id}\"\nkind = \"store\"\nurl = \"{url}\"\ntoken_file = {:?}\n",
            self.path("token")
        )
    }

    pub(crate) fn post(&self, token: &str, headers: &str, body: impl AsRef<[u8]>) -> (u16, Value) {
        let head = format!(
            "POST /v1/events HTTP/1.1\r\nHost: store\r\nAuthorization: Bearer {token}\r\n{headers}"
        );
        let reply = http::Message::new(&head, body.as_ref()).send(self.address());
        (reply.status(), serde_json::from_slice(&reply.body).unwrap())
    }

    /// The exported lines that agents delivered.
    pub(crate) fn lines(&self) -> String {
        let export = self.run(&["export"]).ok().stdout;
        export
            .split_inclusive('\n')
            .filter(|line| !line.contains(r#""app_id":"labtap-store/"#))
            .collect()
    }

    pub(crate) fn events(&self) -> Vec<Value> {
        parse_lines(&self.lines())
    }

    /// The store's own events that have a code.
    pub(crate) fn own_events(&self, code: &str) -> Vec<Value> {
        let export = self.run(&["export"]).ok().stdout;
        let own: String = export
            .split_inclusive('\n')
            .filter(|line| line.contains(r#""app_id":"labtap-store/"#))
            .collect();
        super::with_code(&parse_lines(&own), code)
    }
}
