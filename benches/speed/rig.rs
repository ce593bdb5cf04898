//! The processes under test.

use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use tempfile::TempDir;

pub(crate) fn folder() -> Result<TempDir> {
    Ok(TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?)
}

pub(crate) fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

pub(crate) fn labtap(folder: &Path, args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_labtap"));
    command.args(args).current_dir(folder);
    command
}

pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

/// A server, which is killed when dropped.
pub(crate) struct Server {
    child: Child,
    pub(crate) port: u16,
}

impl Server {
    /// Returns once it takes connections on `port`.
    pub(crate) fn start(command: &mut Command, port: u16) -> Result<Self> {
        let mut server =
            Self { child: command.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?, port };
        let started = Instant::now();
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            if server.child.try_wait()?.is_some() || started.elapsed() > Duration::from_secs(60) {
                bail!("{} did not start", command.get_program().display());
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(server)
    }

    /// An agent with one HL7 link. `settings` gives its mode, and may go on with further tables.
    pub(crate) fn agent(folder: &Path, settings: &str) -> Result<Self> {
        let port = free_port()?;
        let link = format!(
            "id = \"bench\"\nprotocol = \"hl7\"\nlink = {{ listen = \"127.0.0.1:{port}\" }}"
        );
        std::fs::write(
            folder.join("agent.toml"),
            format!("site = \"B\"\ndata_dir = \"agent\"\n[[instrument]]\n{link}\n{settings}"),
        )?;
        Self::start(&mut labtap(folder, &["run", "--config", "agent.toml"]), port)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
