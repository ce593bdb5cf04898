//! Runs an agent on a disk that stalls, fails or is slow while the test says so.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use tempfile::TempDir;

use super::{Lab, run};

/// The folder of flag files. It is outside `data`, which a test may fill, copy or unmount.
const FLAGS: &str = "bad-disk";

static LIBRARY: LazyLock<PathBuf> = LazyLock::new(compile_library);

/// The library looks for flag files that are named as these variants.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Fault {
    /// `fsync` and `fdatasync` block until the disk is mended.
    StallSync,
    /// `pwrite` fails with `EIO`.
    FailWrite,
    /// Each `pread` takes 200 ms.
    SlowRead,
    /// The process is killed as it enters its next sync, so its last writes are not synced.
    DieAtSync,
}

impl Lab {
    /// The `run` command, for `start_as`. The disk works until `break_disk` is called.
    pub(crate) fn on_bad_disk(&self) -> Command {
        let mut command = self.command(&["run"]);
        command.env("LD_PRELOAD", &*LIBRARY).env("BAD_DISK_FLAGS", self.path(FLAGS));
        command
    }

    /// The fault lasts until `mend_disk`, even across a restart.
    pub(crate) fn break_disk(&self, fault: Fault) {
        std::fs::create_dir_all(self.path(FLAGS)).unwrap();
        std::fs::write(self.flag(fault), "").unwrap();
    }

    pub(crate) fn mend_disk(&self, fault: Fault) {
        std::fs::remove_file(self.flag(fault)).unwrap();
    }

    fn flag(&self, fault: Fault) -> PathBuf {
        self.path(FLAGS).join(format!("{fault:?}"))
    }
}

fn compile_library() -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
    std::fs::create_dir_all(folder).unwrap();
    // Built apart and then renamed, so that another test process never loads half a file.
    let scratch = TempDir::new_in(folder).unwrap();
    let built = scratch.path().join("libbad_disk.so");
    let mut rustc = Command::new(std::env::var_os("RUSTC").unwrap_or("rustc".into()));
    rustc.current_dir(env!("CARGO_MANIFEST_DIR"));
    rustc.args(["--edition=2024", "--crate-type=cdylib", "tests/peers/bad_disk.rs", "-o"]);
    run(rustc.arg(&built)).ok();
    let library = folder.join("libbad_disk.so");
    std::fs::rename(built, &library).unwrap();
    library
}
