//! A small ext4 disk for one test. The test can fill it, and simulate a power loss.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use fastrand::Rng;
use tempfile::TempDir;

use super::{Store, files, run, wait_until};

const SECTOR: usize = 512;
const BLOCK: usize = 4096;

pub(crate) struct Disk {
    folder: TempDir,
    mounted_at: PathBuf,
}

impl Disk {
    pub(crate) fn mount(at: &Path, megabytes: u64) -> Self {
        let disk = Self { folder: TempDir::new().unwrap(), mounted_at: at.into() };
        File::create(disk.image()).unwrap().set_len(megabytes << 20).unwrap();
        let options = ["-q", "-m0", "-b4096", "-Eroot_owner,lazy_itable_init=0"];
        run(Command::new("/sbin/mkfs.ext4").args(options).arg(disk.image())).ok();
        std::fs::create_dir_all(at).unwrap();
        disk.attach();
        disk
    }

    /// Moves a running store's data to a new disk.
    pub(crate) fn mount_under(store: &mut Store, megabytes: u64) -> Self {
        store.stop();
        std::fs::rename(store.path("data"), store.path("before")).unwrap();
        let disk = Self::mount(&store.path("data"), megabytes);
        run(Command::new("cp").arg("-a").arg(store.path("before/.")).arg(store.path("data"))).ok();
        run(Command::new("sync").arg("-f").arg(store.path("data"))).ok();
        store.start();
        disk
    }

    /// Keeps what was synced, and a random part of what was not. First kill every process that
    /// uses the disk. Returns the files that are torn: they have some of their last writes, but
    /// not all.
    pub(crate) fn lose_power(&self, random: &mut Rng) -> Vec<PathBuf> {
        // The image has only what was synced, while the mounted file system shows every write.
        let copy = self.folder.path().join("copy");
        run(Command::new("cp").arg("--sparse=always").arg(self.image()).arg(&copy)).ok();
        let mut paths = files(&self.mounted_at);
        paths.sort();
        let before: Vec<_> = paths.iter().map(|path| inode_and_bytes(path)).collect();
        // A process that another test is starting holds this one's open files for a moment.
        wait_until("the disk to be free", || {
            run(as_root("umount").arg(&self.mounted_at)).code == Some(0)
        });
        // A rename over the old image would make the host write the copy out at once.
        std::fs::remove_file(self.image()).unwrap();
        std::fs::rename(copy, self.image()).unwrap();
        self.attach();

        let mut torn = Vec::new();
        for (path, before) in paths.into_iter().zip(before) {
            // A creation or a rename that was not synced is lost whole.
            let Some(((inode, written), (kept, synced))) = before.zip(inode_and_bytes(&path))
            else {
                continue;
            };
            if inode != kept || written == synced {
                continue;
            }
            let mixed = mix(&synced, &written, random);
            let mut file = File::options().write(true).open(&path).unwrap();
            file.write_all(&mixed).unwrap();
            file.set_len(mixed.len() as u64).and_then(|()| file.sync_all()).unwrap();
            if mixed != synced && mixed != written {
                torn.push(path);
            }
        }
        torn
    }

    /// Fills the disk except for `spare` bytes. Remove the returned file to free the space.
    pub(crate) fn fill(&self, spare: u64) -> PathBuf {
        let path = self.mounted_at.join("filler");
        let room = self.mounted_at.join("spare");
        std::fs::write(&room, vec![1; spare as usize]).unwrap();
        let mut filler = File::create(&path).unwrap();
        std::io::copy(&mut std::io::repeat(1), &mut filler).unwrap_err();
        filler.sync_all().unwrap();
        std::fs::remove_file(room).unwrap();
        path
    }

    /// Makes every write block, until the result is dropped.
    pub(crate) fn freeze(&self) -> Frozen<'_> {
        run(as_root("/sbin/fsfreeze").arg("--freeze").arg(&self.mounted_at)).ok();
        Frozen(self)
    }

    pub(crate) fn remount(&self, option: &str) {
        // A process that another test is starting may hold a file here open for a moment.
        wait_until("the disk to be free", || {
            run(as_root("mount").arg(format!("-oremount,{option}")).arg(&self.mounted_at)).code
                == Some(0)
        });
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

pub(crate) struct Frozen<'a>(&'a Disk);

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        let _ = as_root("/sbin/fsfreeze").arg("--unfreeze").arg(&self.0.mounted_at).output();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = as_root("umount").arg("--lazy").arg(&self.mounted_at).output();
    }
}

fn inode_and_bytes(path: &Path) -> Option<(u64, Vec<u8>)> {
    let metadata = path.metadata().ok().filter(|metadata| metadata.is_file())?;
    Some((metadata.ino(), std::fs::read(path).unwrap()))
}

/// What a disk may hold if it was writing the sectors that differ, in any order.
fn mix(synced: &[u8], written: &[u8], random: &mut Rng) -> Vec<u8> {
    let length = if random.bool() {
        written.len()
    } else {
        random.usize(synced.len().min(written.len())..=synced.len().max(written.len()))
    };
    // Where the file grew but its data did not arrive, it reads as zeros.
    let mut mixed = synced.to_vec();
    mixed.resize(length, 0);
    let unit = if random.u8(..3) == 0 { BLOCK } else { SECTOR };
    let end = length.min(written.len());
    let mut changed: Vec<_> = (0..end)
        .step_by(unit)
        .map(|start| start..end.min(start + unit))
        .filter(|range| mixed[range.clone()] != written[range.clone()])
        .collect();
    if random.u8(..4) == 0 {
        // Only the later writes arrived.
        changed.drain(..random.usize(..=changed.len()));
    } else {
        // An even share would almost never leave a long write with only one hole.
        let share = random.choice([0.1, 0.5, 0.9, 0.99]).unwrap();
        changed.retain(|_| random.f64() < share);
    }
    for range in changed {
        mixed[range.clone()].copy_from_slice(&written[range]);
    }
    mixed
}

fn as_root(program: &str) -> Command {
    if rustix::process::geteuid().is_root() {
        return Command::new(program);
    }
    let mut command = Command::new("sudo");
    command.args(["--non-interactive", program]);
    command
}
