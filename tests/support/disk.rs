//! A small ext4 disk for one test. The test can fill it, and simulate a power loss.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::run;

pub(crate) struct Disk {
    folder: TempDir,
    mounted_at: PathBuf,
}

impl Disk {
    pub(crate) fn mount(at: &Path, megabytes: u64) -> Self {
        let disk = Self { folder: TempDir::new().unwrap(), mounted_at: at.into() };
        std::fs::File::create(disk.image()).unwrap().set_len(megabytes << 20).unwrap();
        let options = ["-q", "-m0", "-b4096", "-Eroot_owner,lazy_itable_init=0"];
        run(Command::new("/sbin/mkfs.ext4").args(options).arg(disk.image())).ok();
        std::fs::create_dir_all(at).unwrap();
        disk.attach();
        disk
    }

    /// Discards all data that was not synced. First kill every process that uses the disk.
    pub(crate) fn lose_power(&self) {
        let copy = self.folder.path().join("copy");
        std::fs::copy(self.image(), &copy).unwrap();
        run(as_root("umount").arg(&self.mounted_at)).ok();
        std::fs::rename(copy, self.image()).unwrap();
        self.attach();
    }

    /// Fills the disk except for `spare` bytes. Remove the returned file to free the space.
    pub(crate) fn fill(&self, spare: u64) -> PathBuf {
        let path = self.mounted_at.join("filler");
        let room = self.mounted_at.join("spare");
        std::fs::write(&room, vec![1; spare as usize]).unwrap();
        let mut filler = std::fs::File::create(&path).unwrap();
        std::io::copy(&mut std::io::repeat(1), &mut filler).unwrap_err();
        filler.sync_all().unwrap();
        std::fs::remove_file(room).unwrap();
        path
    }

    fn attach(&self) {
        // A long commit interval, so that ext4 does not commit its journal between a kill and the
        // copy.
        run(as_root("mount").arg("-oloop,commit=600").arg(self.image()).arg(&self.mounted_at)).ok();
    }

    fn image(&self) -> PathBuf {
        self.folder.path().join("image")
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = as_root("umount").arg("--lazy").arg(&self.mounted_at).output();
    }
}

fn as_root(program: &str) -> Command {
    if rustix::process::geteuid().is_root() {
        return Command::new(program);
    }
    let mut command = Command::new("sudo");
    command.args(["--non-interactive", program]);
    command
}
