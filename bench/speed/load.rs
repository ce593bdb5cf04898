//! Generates HL7 traffic. Also has the floor: a reference receiver that does the least work needed
//! to be durable.

use std::fmt::Write as _;
use std::fs::File;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

const FRAME_END: &[u8] = b"\x1c\r";

/// The floor writes to a file of this size, made in advance. At the end it returns to the start.
const RING_BYTES: u64 = 64 << 20;

static NEXT_ID: AtomicU64 = AtomicU64::new(0);

/// The time to each reply in one run, shortest first, and the length of the run.
pub(crate) struct Measurement {
    pub(crate) latencies_ms: Vec<f64>,
    pub(crate) seconds: f64,
}

impl Measurement {
    pub(crate) fn rate(&self) -> f64 {
        self.latencies_ms.len() as f64 / self.seconds
    }

    pub(crate) fn percentile(&self, percent: usize) -> f64 {
        self.latencies_ms[self.latencies_ms.len() * percent / 100]
    }
}

/// A result of 20 tests, about 1.2 kB. No two are alike.
pub(crate) fn hl7_result(id: u64) -> String {
    let mut text = format!(
        "\x0bMSH|^~\\&|ANALYZER|LAB|LIS|LAB|20260101120000||ORU^R01|C{id}|P|2.5.1\r\
         PID|1||P{id:07}||Example^Pat||19700101|F\rOBR|1||S{id:08}|CBC^Blood count\r"
    );
    for test in 1..=20 {
        let value = fastrand::u32(..990);
        let _ = write!(
            text,
            "OBX|{test}|NM|T{test:02}^Analyte {test}^L||{}.{}|mmol/L|1.0-99.0|N|||F\r",
            value / 10,
            value % 10
        );
    }
    text + "\x1c\r"
}

struct Connection {
    socket: TcpStream,
    bytes: Vec<u8>,
}

impl Connection {
    fn new(socket: TcpStream) -> Result<Self> {
        socket.set_nodelay(true)?;
        Ok(Self { socket, bytes: Vec::new() })
    }

    /// Reads once, and returns the frame if it is now complete.
    fn read(&mut self) -> Result<Option<String>> {
        let mut buffer = [0; 4096];
        let count = self.socket.read(&mut buffer)?;
        ensure!(count > 0, "a link closed");
        self.bytes.extend(&buffer[..count]);
        Ok(self
            .bytes
            .ends_with(FRAME_END)
            .then(|| String::from_utf8(std::mem::take(&mut self.bytes)))
            .transpose()?)
    }
}

/// The indexes of the sockets that are ready to read.
fn readable<'a>(
    sockets: impl Iterator<Item = std::os::fd::BorrowedFd<'a>>,
    timeout: Option<&Timespec>,
) -> Result<Vec<usize>> {
    let mut polled: Vec<_> =
        sockets.map(|socket| PollFd::from_borrowed_fd(socket, PollFlags::IN)).collect();
    ensure!(poll(&mut polled, timeout)? > 0, "no reply came");
    Ok((0..polled.len()).filter(|index| !polled[*index].revents().is_empty()).collect())
}

pub(crate) fn send_for_seconds(port: u16, links: usize, seconds: u64) -> Result<Measurement> {
    let end = Instant::now() + Duration::from_secs(seconds);
    send_results(port, links, |_| Instant::now() < end)
}

/// Each link sends a result and waits for its AA. It sends another while `should_continue` returns
/// true for the total number sent.
pub(crate) fn send_results(
    port: u16,
    links: usize,
    mut should_continue: impl FnMut(usize) -> bool,
) -> Result<Measurement> {
    use std::os::fd::AsFd;
    let send = |mut link: Connection| -> Result<_> {
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        let message = hl7_result(id);
        let sent = Instant::now();
        link.socket.write_all(message.as_bytes())?;
        Ok((link, id, sent))
    };
    let open = (0..links)
        .map(|_| Connection::new(TcpStream::connect(("127.0.0.1", port))?))
        .collect::<Result<Vec<_>>>()?;
    let started = Instant::now();
    let mut latencies_ms = Vec::new();
    let mut busy = open.into_iter().map(send).collect::<Result<Vec<_>>>()?;
    while !busy.is_empty() {
        let ready = readable(
            busy.iter().map(|(link, ..)| link.socket.as_fd()),
            Some(&Timespec { tv_sec: 30, tv_nsec: 0 }),
        )?;
        for index in ready.into_iter().rev() {
            let Some(reply) = busy[index].0.read()? else { continue };
            let (link, id, sent) = busy.swap_remove(index);
            latencies_ms.push(sent.elapsed().as_secs_f64() * 1e3);
            let answered = reply
                .split_once("MSA|AA|C")
                .and_then(|(_, rest)| rest.split(['|', '\r', '\x1c']).next()?.parse().ok());
            ensure!(answered == Some(id), "a reply is not its message's AA");
            if should_continue(latencies_ms.len() + busy.len()) {
                busy.push(send(link)?);
            }
        }
    }
    let seconds = started.elapsed().as_secs_f64();
    latencies_ms.sort_by(f64::total_cmp);
    Ok(Measurement { latencies_ms, seconds })
}

/// A file that is fully allocated in advance, so that a sync writes only data.
pub(crate) struct RingFile {
    file: File,
    offset: u64,
}

impl RingFile {
    pub(crate) fn new() -> Result<Self> {
        let mut file = tempfile::tempfile_in(env!("CARGO_TARGET_TMPDIR"))?;
        (0..RING_BYTES / 4096).try_for_each(|_| file.write_all(&[0; 4096]))?;
        file.sync_all()?;
        Ok(Self { file, offset: 0 })
    }

    pub(crate) fn write_and_sync(&mut self, bytes: &[u8]) -> Result<()> {
        self.offset = if self.offset + bytes.len() as u64 > RING_BYTES { 0 } else { self.offset };
        self.file.write_all_at(bytes, self.offset)?;
        self.offset += bytes.len() as u64;
        Ok(self.file.sync_data()?)
    }
}

/// Starts a receiver that parses nothing, and returns its port. With a ring file it is the floor:
/// it does one write and one sync for all that has arrived, and then replies.
pub(crate) fn start_receiver(mut ring: Option<RingFile>) -> Result<u16> {
    use std::os::fd::AsFd;
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let port = listener.local_addr()?.port();
    let mut serve = move || -> Result<()> {
        let mut links: Vec<Connection> = Vec::new();
        loop {
            let ready = readable(
                links.iter().map(|link| link.socket.as_fd()).chain([listener.as_fd()]),
                None,
            )?;
            let mut arrived = Vec::new();
            let mut closed = Vec::new();
            for index in ready {
                match links.get_mut(index).map(Connection::read) {
                    Some(Ok(frame)) => arrived.extend(frame.map(|frame| (index, frame))),
                    Some(Err(_)) => closed.push(index),
                    None => links.push(Connection::new(listener.accept()?.0)?),
                }
            }
            if let Some(ring) = ring.as_mut().filter(|_| !arrived.is_empty()) {
                ring.write_and_sync(
                    arrived.iter().map(|(_, frame)| &**frame).collect::<String>().as_bytes(),
                )?;
            }
            for (index, frame) in arrived {
                let id = frame.split('|').nth(9).context("a frame has no control id")?;
                links[index].socket.write_all(
                    format!("\x0bMSH|^~\\&|||||||ACK|1|P|2.5.1\rMSA|AA|{id}\r\x1c\r").as_bytes(),
                )?;
            }
            for index in closed.into_iter().rev() {
                links.swap_remove(index);
            }
        }
    };
    std::thread::spawn(move || {
        serve().inspect_err(|error| eprintln!("the receiver failed: {error}"))
    });
    Ok(port)
}
