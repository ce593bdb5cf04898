use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::wait_for;

/// The binary that cargo has built for these tests.
pub(crate) fn built() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_labtap"))
}

pub(crate) fn labtap(args: &[&str]) -> Command {
    labtap_at(built(), args)
}

pub(crate) fn labtap_at(binary: &Path, args: &[&str]) -> Command {
    let mut command = Command::new(binary);
    command.args(args).stdin(Stdio::null());
    command
}

/// Wraps a command so that it dies if it asks for more than `megabytes` of memory.
pub(crate) fn capped(command: &Command, megabytes: u32) -> Command {
    let mut capped = Command::new("sh");
    capped.arg("-c").arg(format!("ulimit -d {}; exec \"$0\" \"$@\"", megabytes << 10));
    capped.arg(command.get_program()).args(command.get_args());
    capped.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    capped
}

pub(crate) struct Ran {
    pub(crate) code: Option<i32>,
    pub(crate) bytes: Vec<u8>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

pub(crate) fn run(command: &mut Command) -> Ran {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Ran {
        code: output.status.code(),
        stdout: text(&output.stdout),
        stderr: text(&output.stderr),
        bytes: output.stdout,
    }
}

impl Ran {
    /// Runs a command that reads `input`.
    pub(crate) fn fed(command: &mut Command, input: impl AsRef<[u8]>) -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, input).unwrap();
        run(command.stdin(file.reopen().unwrap()))
    }

    #[track_caller]
    pub(crate) fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub(crate) fn fails(self, code: i32, saying: &str) -> Self {
        assert!(
            self.code == Some(code) && self.stderr.contains(saying),
            "exit {:?}: {}{}",
            self.code,
            self.stdout,
            self.stderr
        );
        self
    }
}

/// A process that is killed when dropped. Its output goes to a file.
pub(crate) struct Daemon {
    child: Child,
    output: PathBuf,
}

impl Daemon {
    pub(crate) fn spawn(command: &mut Command, output: &Path) -> Self {
        let file = File::create(output).unwrap();
        let child = command.stdout(file.try_clone().unwrap()).stderr(file).spawn();
        Self {
            child: child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")),
            output: output.into(),
        }
    }

    pub(crate) fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.output).unwrap_or_default()).into()
    }

    /// Waits for a line that contains `marker`, and returns the text after the marker.
    #[track_caller]
    pub(crate) fn wait_for_line(&mut self, marker: &str) -> String {
        wait_for(marker, || {
            let has_ended = self.has_ended();
            let output = self.output();
            let rest = output.split_once(marker).and_then(|(_, rest)| rest.split_once('\n'));
            assert!(rest.is_some() || !has_ended, "it ended before saying {marker:?}: {output}");
            rest.map(|(rest, _)| rest.into())
        })
    }

    pub(crate) fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub(crate) fn wait(&mut self) -> Option<i32> {
        wait_for("the process to end", || self.child.try_wait().unwrap()).code()
    }

    #[track_caller]
    pub(crate) fn stop(mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.wait(), Some(0), "{}", self.output());
    }

    /// Waits until the process is asleep in ten checks in a row. A busy loop never passes this.
    pub(crate) fn wait_until_idle(&self) {
        let mut asleep = 0;
        super::wait_until("the process to rest", || {
            let state =
                run(Command::new("ps").args(["-o", "state=", "-p", &self.child.id().to_string()]))
                    .ok()
                    .stdout;
            asleep = if state.starts_with(['S', 'I']) { asleep + 1 } else { 0 };
            asleep == 10
        });
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.output.display(), self.output());
        }
    }
}
