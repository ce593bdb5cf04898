//! A simulated agent or auditor: one connection to a store, and a stream of invented results.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use labtap_protocols::audit::{
    Draft, Event, EventCode, Hash, Head, Host, Payload, Scope, StreamId,
};
use uuid::Uuid;

pub(crate) struct Client {
    socket: BufReader<TcpStream>,
    token: String,
}

pub(crate) struct SimulatedAgent {
    host: Host,
    head: Head,
}

impl Client {
    pub(crate) fn connect(port: u16, token: &str) -> Result<Self> {
        let socket = TcpStream::connect(("127.0.0.1", port))?;
        socket.set_nodelay(true)?;
        Ok(Self { socket: BufReader::new(socket), token: token.into() })
    }

    /// Returns the size of the reply, which must be a success. `request` is a method and a path.
    pub(crate) fn call(&mut self, request: &str, body: &[u8]) -> Result<u64> {
        let head = format!(
            "{request} HTTP/1.1\r\nHost: s\r\nAuthorization: Bearer {}\r\nContent-Length: {}\r\n\r\n",
            self.token,
            body.len()
        );
        self.socket.get_mut().write_all(&[head.as_bytes(), body].concat())?;
        let status = self.line()?;
        ensure!(status.contains(" 200 "), "{request}: {status}");
        let mut length = None;
        while let Some((name, value)) = self.line()?.split_once(": ") {
            length = length.or(value.parse().ok().filter(|_| name == "content-length"));
        }
        let mut size = length.map_or(Ok(0), |length| self.skip(length))?;
        while length.is_none() {
            let chunk =
                u64::from_str_radix(&self.line()?, 16).context("the reply was cut short")?;
            size += self.skip(chunk + 2)? - 2;
            length = (chunk == 0).then_some(size);
        }
        Ok(size)
    }

    fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        self.socket.read_line(&mut line)?;
        Ok(line.trim_end().into())
    }

    fn skip(&mut self, bytes: u64) -> Result<u64> {
        Ok(std::io::copy(&mut (&mut self.socket).take(bytes), &mut std::io::sink())?)
    }
}

impl SimulatedAgent {
    pub(crate) fn new(number: usize) -> Self {
        let [site_id, workstation_id, machine_id, pc_name] =
            ["SITE", "WS", "machine", "pc"].map(|name| format!("{name}-{number}"));
        let host = Host {
            site_id,
            workstation_id,
            machine_id,
            pc_name,
            ip_address: None,
            app_id: "bench".into(),
        };
        Self { host, head: Head::empty(StreamId(Uuid::new_v4())) }
    }

    /// Appends one event's line to `body`. Four events share each sample. Every tenth event has a
    /// user, who is one of 50 people.
    pub(crate) fn append_event(&mut self, number: u64, time: Timestamp, body: &mut Vec<u8>) {
        let patient = format!("pt_{:.32}", Hash::of(&(number / 12).to_be_bytes()).to_string());
        let mut draft = Draft::new(EventCode::INSTRUMENT_RESULT_RECEIVED)
            .with("protocol", "HL7")
            .with("direction", "INBOUND")
            .with("sample_ids", vec![format!("S{}", number / 4)])
            .with("test_codes", ["WBC", "RBC", "HGB", "HCT", "MCV", "PLT"].to_vec())
            .with("patient_refs", vec![patient])
            .with_payload(Payload::new(number.to_be_bytes().into()));
        draft.tx_id = Some(Uuid::now_v7().to_string());
        draft.user = number.is_multiple_of(10).then(|| format!("user-{}", number / 10 % 50));
        let entity_type = "instrument".into();
        let entity_id = format!("{}-{}", self.host.workstation_id, number % 4);
        let scope = Scope {
            entity_type,
            entity_id,
            session_id: self.head.stream.to_string(),
            ..Scope::default()
        };
        body.extend(
            Event { id: Uuid::now_v7(), time, host: &self.host, scope: &scope, draft: &draft }
                .seal(&mut self.head),
        );
        body.push(b'\n');
    }

    pub(crate) fn heartbeat(&self) -> String {
        format!(r#"{{"stream":"{}","machine_id":"{}"}}"#, self.head.stream, self.host.machine_id)
    }
}
