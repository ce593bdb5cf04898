use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use serde_json::Value;
use tempfile::TempDir;

use super::databases::Postgres;
use super::{Chain, Daemon, Ran, built, http, labtap_at, parse_lines, run, wait_for};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Engine {
    Sqlite,
    Postgres,
}

/// A store's folder, and its process while it runs. Its address stays the same after a restart.
pub(crate) struct Store {
    pub(crate) server: Option<Daemon>,
    pub(crate) url: String,
    /// An agent's token.
    pub(crate) token: String,
    pub(crate) database_url: Option<String>,
    pub(crate) postgres: Option<Postgres>,
    pub(crate) flags: Vec<String>,
    admin: OnceLock<String>,
    binary: PathBuf,
    folder: TempDir,
}

impl Store {
    pub(crate) fn started() -> Self {
        Self::on(Engine::Sqlite, "")
    }

    pub(crate) fn started_with(flags: &[&str]) -> Self {
        let mut store = Self::new(None);
        store.flags = flags.iter().map(ToString::to_string).collect();
        store.start();
        store
    }

    /// Starts a store. `settings` is the text of its `store.toml`.
    pub(crate) fn on(engine: Engine, settings: &str) -> Self {
        let postgres = (engine == Engine::Postgres).then(Postgres::start);
        let mut store = Self::new(postgres.as_ref().map(|postgres| postgres.url("postgres")));
        store.postgres = postgres;
        store.configure(settings);
        store.start();
        store
    }

    pub(crate) fn new(database_url: Option<String>) -> Self {
        Self::of(built(), database_url)
    }

    pub(crate) fn of(binary: &Path, database_url: Option<String>) -> Self {
        let mut store = Self {
            server: None,
            url: "http://127.0.0.1:0".into(),
            token: String::new(),
            database_url,
            postgres: None,
            flags: Vec::new(),
            admin: OnceLock::new(),
            binary: binary.into(),
            folder: TempDir::new().unwrap(),
        };
        store.token = store.create_token("agent", "bench-1");
        std::fs::write(store.path("token"), &store.token).unwrap();
        store
    }

    pub(crate) fn configure(&self, settings: &str) {
        if !settings.is_empty() {
            std::fs::create_dir_all(self.path("data")).unwrap();
            std::fs::write(self.path("data/store.toml"), settings).unwrap();
        }
    }

    /// Runs SQL as the database's owner, with triggers on or off.
    pub(crate) fn sql(&self, sql: &str, has_triggers: bool) -> Result<(), String> {
        if let Some(postgres) = &self.postgres {
            let role = if has_triggers { "origin" } else { "replica" };
            let ran = postgres
                .try_sql("postgres", &format!("SET session_replication_role = {role}; {sql}"));
            return if ran.code == Some(0) { Ok(()) } else { Err(ran.stderr) };
        }
        let database = rusqlite::Connection::open(self.path("data/store.db")).unwrap();
        database
            .set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, has_triggers)
            .unwrap();
        database.execute_batch(sql).map_err(|error| error.to_string())
    }

    /// An SQL literal for these bytes, in this engine's syntax.
    pub(crate) fn blob(&self, hex: &str) -> String {
        if self.postgres.is_some() {
            format!("decode('{hex}', 'hex')")
        } else {
            format!("x'{hex}'")
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn address(&self) -> &str {
        self.url.split_once("//").unwrap().1
    }

    pub(crate) fn command(&self, args: &[&str]) -> Command {
        let mut command = labtap_at(&self.binary, &["store"]);
        command.args(args).arg("--data-dir").arg(self.path("data"));
        command.args(self.database_url.iter().flat_map(|url| ["--database-url", url]));
        command
    }

    pub(crate) fn run(&self, args: &[&str]) -> Ran {
        run(&mut self.command(args))
    }

    pub(crate) fn start(&mut self) {
        // Retry, because another test's connection may be using our port for a moment.
        let mut server = wait_for("the store's port", || {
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

    /// Delivers a new stream of these events.
    #[track_caller]
    pub(crate) fn deliver(&self, events: impl IntoIterator<Item = Value>) -> Chain {
        let mut chain = Chain::new();
        self.extend(&mut chain, events);
        chain
    }

    #[track_caller]
    pub(crate) fn extend(&self, chain: &mut Chain, events: impl IntoIterator<Item = Value>) {
        let (status, reply) = self.post(
            &self.token,
            "",
            events.into_iter().map(|event| chain.add(event)).collect::<String>(),
        );
        assert_eq!(status, 200, "{reply}");
    }

    pub(crate) fn admin(&self) -> &str {
        self.admin.get_or_init(|| self.create_token("admin", "chief"))
    }

    /// `request` is a method and a path. A path with no leading slash is relative to the audit API.
    /// `credential` is a whole header line.
    pub(crate) fn call(&self, credential: &str, request: &str, body: &Value) -> http::Message {
        let (method, path) = request.split_once(' ').unwrap();
        let base = if path.starts_with('/') { "" } else { "/api/compliance/audit/" };
        let head = format!(
            "{method} {base}{path} HTTP/1.1\r\nHost: store\r\nContent-Type: application/json\r\n{credential}"
        );
        http::Message::new(&head, if body.is_null() { String::new() } else { body.to_string() })
            .send(self.address())
    }

    pub(crate) fn call_with(&self, token: &str, request: &str, body: &Value) -> http::Message {
        self.call(&format!("Authorization: Bearer {token}"), request, body)
    }

    /// Sends a GET as an admin, and returns the reply, which must be a success.
    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Value {
        self.call_with(self.admin(), &format!("GET {path}"), &Value::Null).ok().json()
    }

    #[track_caller]
    pub(crate) fn list(&self, path: &str) -> Vec<Value> {
        self.get(path)["logs"].as_array().unwrap().clone()
    }

    #[track_caller]
    pub(crate) fn wait_for_anomaly(&self, kind: &str) -> Value {
        wait_for(kind, || self.list(&format!("anomalies?kind={kind}")).pop())
    }

    /// The output of `labtap store status --json`.
    pub(crate) fn status(&self) -> Value {
        serde_json::from_str(&self.run(&["status", "--json"]).stdout).unwrap()
    }

    /// Waits until the store's first destination or mirror has no backlog.
    #[track_caller]
    pub(crate) fn wait_until_forwarded(&self) {
        super::wait_until("the store's backlog to drain", || {
            self.status()["destinations"][0]["backlog"] == 0
        });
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

    /// The events with this code that the store itself wrote.
    pub(crate) fn own_events(&self, code: &str) -> Vec<Value> {
        let export = self.run(&["export"]).ok().stdout;
        let own: String = export
            .split_inclusive('\n')
            .filter(|line| line.contains(r#""app_id":"labtap-store/"#))
            .collect();
        super::with_code(&parse_lines(&own), code)
    }
}
