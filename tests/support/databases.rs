//! Real database servers, each with a folder and a port of its own.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::{Daemon, Ran, run, wait_until, wire};

pub(crate) struct Postgres {
    pub(crate) port: u16,
    folder: TempDir,
}

pub(crate) struct MariaDb {
    pub(crate) port: u16,
    server: Option<Daemon>,
    folder: TempDir,
}

impl Postgres {
    pub(crate) fn start() -> Self {
        let server = Self { port: wire::free_port(), folder: world_writable_folder() };
        run(server.tool("initdb").args([
            "--no-sync",
            "-Atrust",
            "-Upostgres",
            "-EUTF8",
            "--no-locale",
        ]))
        .ok();
        server.resume();
        server
    }

    /// Starts a standby server that replicates this one.
    pub(crate) fn standby(&self) -> Self {
        let standby = Self { port: wire::free_port(), folder: world_writable_folder() };
        run(standby.tool("pg_basebackup").args([
            "-R",
            "--no-sync",
            "-cfast",
            "-d",
            &self.url("postgres"),
        ]))
        .ok();
        standby.resume();
        standby
    }

    pub(crate) fn resume(&self) {
        let options = format!(
            "-p {} -c listen_addresses=127.0.0.1 -c unix_socket_directories= -c shared_buffers=16MB",
            self.port
        );
        run(self
            .tool("pg_ctl")
            .args(["start", "-w", "-o", &options, "-l"])
            .arg(self.folder.path().join("log")))
        .ok();
    }

    pub(crate) fn crash(&self) {
        run(self.tool("pg_ctl").args(["stop", "-mimmediate"]));
    }

    pub(crate) fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub(crate) fn url(&self, user: &str) -> String {
        format!("postgres://{user}@127.0.0.1:{}/postgres", self.port)
    }

    /// Runs SQL and returns the rows, with `|` between columns.
    #[track_caller]
    pub(crate) fn sql(&self, sql: &str) -> String {
        self.try_sql("postgres", sql).ok().stdout.trim_end().into()
    }

    pub(crate) fn try_sql(&self, user: &str, sql: &str) -> Ran {
        Ran::fed(
            Command::new(program("psql")).args(["-XAtq", "-vON_ERROR_STOP=1", &self.url(user)]),
            sql,
        )
    }

    /// PostgreSQL will not run as root.
    fn tool(&self, name: &str) -> Command {
        let mut command = Command::new(program(name));
        if rustix::process::geteuid().is_root() {
            command = Command::new("setpriv");
            command
                .args(["--reuid=postgres", "--regid=postgres", "--init-groups"])
                .arg(program(name));
        }
        command.arg("-D").arg(self.data()).current_dir(&self.folder);
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}

impl MariaDb {
    /// Starts a server with a database named `lab` in the given character set.
    pub(crate) fn start(charset: &str) -> Self {
        let mut server =
            Self { port: wire::free_port(), server: None, folder: world_writable_folder() };
        run(server
            .tool("mariadb-install-db")
            .args(["--skip-test-db", "--auth-root-authentication-method=normal"]))
        .ok();
        server.resume();
        run(server.client().arg("-e").arg(format!("CREATE DATABASE lab CHARACTER SET {charset}")))
            .ok();
        server
    }

    pub(crate) fn resume(&mut self) {
        let mut command = self.tool("/usr/sbin/mariadbd");
        let folder = self.folder.path();
        command
            .arg(format!("--port={}", self.port))
            .arg(format!("--socket={}/socket", folder.display()));
        self.server = Some(Daemon::spawn(
            command.args(["--bind-address=127.0.0.1", "--skip-name-resolve"]),
            &folder.join("log"),
        ));
        wait_until("MariaDB", || run(self.client().args(["-e", "SELECT 1"])).code == Some(0));
    }

    pub(crate) fn crash(&mut self) {
        self.server = None;
    }

    /// Runs SQL and returns the rows, with a tab between columns.
    #[track_caller]
    pub(crate) fn sql(&self, sql: &str) -> String {
        Ran::fed(self.client().arg("lab"), sql).ok().stdout.trim_end().into()
    }

    fn client(&self) -> Command {
        let mut command = Command::new("mariadb");
        command
            .args(["--no-defaults", "-uroot", "-NBr", "--default-character-set=utf8mb4", "-S"])
            .arg(self.folder.path().join("socket"));
        command
    }

    fn tool(&self, name: &str) -> Command {
        let mut command = Command::new(name);
        let folder = self.folder.path().display();
        command.args([
            "--no-defaults".into(),
            format!("--datadir={folder}/data"),
            format!("--tmpdir={folder}"),
        ]);
        command.args(["--innodb-log-file-size=8M", "--default-time-zone=+00:00"]);
        command.args(rustix::process::geteuid().is_root().then_some("--user=root"));
        command
    }
}

fn world_writable_folder() -> TempDir {
    let folder = TempDir::new().unwrap();
    std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o777)).unwrap();
    folder
}

fn program(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").expect("PostgreSQL is needed");
    versions.map(|version| version.unwrap().path().join("bin").join(name)).max().unwrap()
}
