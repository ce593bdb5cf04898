//! Minimal HTTP, for calling the store and for acting as a proxy between it and an agent.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use super::wire::{self, Analyzer};

/// A request or a reply.
#[derive(Clone)]
pub(crate) struct Message {
    pub(crate) head: String,
    pub(crate) body: Vec<u8>,
}

impl Message {
    pub(crate) fn new(head: &str, body: impl AsRef<[u8]>) -> Self {
        let body = body.as_ref().to_vec();
        Self {
            head: format!(
                "{}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
                head.trim_end(),
                body.len()
            ),
            body,
        }
    }

    /// Header lines may follow the status in `status`.
    pub(crate) fn reply(status: &str, body: impl AsRef<[u8]>) -> Self {
        Self::new(&format!("HTTP/1.1 {status}"), body)
    }

    pub(crate) fn read(socket: &mut (impl Read + Write)) -> Option<Self> {
        let head = String::from_utf8(socket.read_through(b"\r\n\r\n").ok()?).unwrap();
        let mut message = Self { head, body: Vec::new() };
        if message.header("transfer-encoding") == Some("chunked") {
            loop {
                let size = String::from_utf8(socket.read_through(b"\r\n").ok()?).unwrap();
                let size = usize::from_str_radix(size.trim(), 16).unwrap();
                message.body.extend(&socket.take_bytes(size + 2)[..size]);
                if size == 0 {
                    return Some(message);
                }
            }
        }
        message.body =
            vec![0; message.header("content-length").map_or(0, |length| length.parse().unwrap())];
        socket.read_exact(&mut message.body).ok().map(|()| message)
    }

    pub(crate) fn write(&self, socket: &mut impl Write) {
        let _ = socket.write_all(&[self.head.as_bytes(), &self.body].concat());
    }

    pub(crate) fn send(&self, address: &str) -> Self {
        let mut socket = wire::connect(address);
        self.write(&mut socket);
        Self::read(&mut socket).unwrap()
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(':'));
        headers.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }

    pub(crate) fn status(&self) -> u16 {
        self.head[9..12].parse().unwrap()
    }

    #[track_caller]
    pub(crate) fn ok(self) -> Self {
        assert_eq!(self.status(), 200, "{}", self.text());
        self
    }

    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    /// The body as text, decompressed if needed.
    pub(crate) fn text(&self) -> String {
        match self.header("content-encoding") {
            Some("gzip") => {
                std::io::read_to_string(flate2::read::GzDecoder::new(&self.body[..])).unwrap()
            }
            _ => String::from_utf8(self.body.clone()).unwrap(),
        }
    }
}

/// Starts a server that runs until the tests end, and returns its URL. If `answer` returns `None`,
/// the connection is closed.
pub(crate) fn serve(
    answer: impl Fn(Message, &mut TcpStream) -> Option<Message> + Send + Sync + 'static,
) -> String {
    let (listener, address) = wire::listen();
    let answer = Arc::new(answer);
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            let answer = answer.clone();
            std::thread::spawn(move || {
                while let Some(reply) =
                    Message::read(&mut socket).and_then(|request| answer(request, &mut socket))
                {
                    reply.write(&mut socket);
                }
            });
        }
    });
    format!("http://{address}")
}
