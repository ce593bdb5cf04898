use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags};
use rustix::{pty, termios};

use super::PATIENCE;

/// The instrument's end of a serial line. Dropping it unplugs the other end.
pub(crate) struct Pty {
    master: File,
    /// Kept open so that the line keeps its settings, and any bytes written, until labtap opens it.
    slave: File,
}

impl Pty {
    /// Creates a pty, and makes `port` a symbolic link to the computer's end of it.
    pub(crate) fn plug_in(port: &Path) -> Self {
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let master =
            rustix::fs::open("/dev/ptmx", flags | OFlags::NONBLOCK, Mode::empty()).unwrap();
        pty::grantpt(&master).and(pty::unlockpt(&master)).unwrap();
        let name = pty::ptsname(&master, Vec::new()).unwrap();
        let slave = rustix::fs::open(&name, flags, Mode::empty()).unwrap();
        let mut settings = termios::tcgetattr(&slave).unwrap();
        settings.make_raw();
        termios::tcsetattr(&slave, termios::OptionalActions::Now, &settings).unwrap();
        let _ = std::fs::remove_file(port);
        std::os::unix::fs::symlink(std::ffi::OsStr::from_bytes(name.as_bytes()), port).unwrap();
        Self { master: master.into(), slave: slave.into() }
    }

    pub(crate) fn settings(&self) -> termios::Termios {
        termios::tcgetattr(&self.slave).unwrap()
    }
}

fn retry_while_blocked<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Err(error)
                if error.kind() == io::ErrorKind::WouldBlock && started.elapsed() < PATIENCE =>
            {
                std::thread::sleep(Duration::from_millis(1));
            }
            done => return done,
        }
    }
}

impl Read for Pty {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        retry_while_blocked(|| self.master.read(buffer))
    }
}

impl Write for Pty {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        retry_while_blocked(|| self.master.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
