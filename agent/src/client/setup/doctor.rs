//! Tests an installation step by step. It opens nothing that a running agent is using.

use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;
use labtap_common::delivery::Destination;
use labtap_common::files::private;
use labtap_common::settings::WebAddress;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;

use crate::config::{Side, Transport};
use crate::destinations::{self, ConnectionCheck};
use crate::health::status::{LinkState, Status};
use crate::links::Opener;
use crate::system::data_dir::free_bytes;
use crate::system::identity;
use crate::{Config, Endpoint, LocalAgent};

const TIMEOUT: Duration = Duration::from_secs(10);
const MIN_FREE_BYTES: u64 = 100 << 20;
const MAX_SKEW_SECONDS: u64 = 60;

#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Check {
    pub name: String,
    pub verdict: CheckResult,
    /// What was found. After a failure, also how to fix it.
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum CheckResult {
    Ok,
    Warning,
    Failed,
}

impl std::fmt::Display for Check {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let verdict = match self.verdict {
            CheckResult::Ok => "ok",
            CheckResult::Warning => "warn",
            CheckResult::Failed => "FAIL",
        };
        write!(f, "{verdict:4}  {}: {}", self.name, self.detail.replace("\n  ", "\n      "))
    }
}

type StepResult = Result<String, String>;

struct Checklist<F>(Vec<Check>, F);

impl<F: FnMut(&Check)> Checklist<F> {
    fn add(&mut self, name: &str, verdict: CheckResult, detail: String) {
        let check = Check { name: name.into(), verdict, detail };
        (self.1)(&check);
        self.0.push(check);
    }

    /// Returns `None` after a failure, so that `?` skips the steps that depend on this one.
    fn step(&mut self, name: &str, result: StepResult, help: &str) -> Option<()> {
        match result {
            Ok(detail) => self.add(name, CheckResult::Ok, detail),
            Err(problem) if problem.contains("help:") => {
                self.add(name, CheckResult::Failed, problem)
            }
            Err(problem) => {
                self.add(name, CheckResult::Failed, format!("{problem}\n  help: {help}"))
            }
        }
        self.0.last().filter(|check| check.verdict == CheckResult::Ok).map(drop)
    }
}

/// Calls `found` as each check ends.
pub async fn run_checks(path: &Path, found: impl FnMut(&Check)) -> Vec<Check> {
    let mut checklist = Checklist(Vec::new(), found);
    let loaded = Config::load(path).and_then(|config| config.check_key().map(|()| config));
    let summary = loaded.as_ref().map(Config::summary).map_err(ToString::to_string);
    checklist.step("configuration", summary, "correct the file, or write one with `labtap enroll`");
    let Ok(config) = loaded else { return checklist.0 };

    let folder = config.data_dir().0;
    let help = "make the agent's user the owner of this folder, and run this command as that user";
    checklist.step("data directory", check_permissions(&folder), help);
    checklist.step(
        "disk space",
        check_free_space(&folder),
        "make room, or set data_dir to a larger disk",
    );
    let local = config
        .data_dir()
        .outbox()
        .exists()
        .then(|| LocalAgent::open(Config::load(path)?)?.status());
    let status = local.as_ref().and_then(|status| status.as_ref().ok());
    if let Some(opened) = &local {
        let outbox = opened.as_ref().map_err(ToString::to_string).and_then(|status| {
            status.outbox.error.clone().map_or(
                Ok(format!("at seq {}; {}", status.outbox.seq, status.outbox.forecast())),
                Err,
            )
        });
        checklist.step("outbox", outbox, "see the troubleshooting page of the manual");
    }
    let running = status.filter(|status| status.running);
    match running {
        Some(_) => checklist.add("agent", CheckResult::Ok, "running".into()),
        None => checklist.add(
            "agent",
            CheckResult::Warning,
            "not running, so nothing is captured".into(),
        ),
    }
    for warning in status.iter().flat_map(|status| &status.warnings) {
        checklist.add("agent", CheckResult::Warning, warning.clone());
    }
    for (id, side, endpoint) in config.endpoints() {
        let help = "check the address and the cable; `labtap probe` finds an instrument's settings";
        checklist.step(
            &format!("{side} of \"{id}\""),
            check_port(id, side, &endpoint, running).await,
            help,
        );
        if endpoint.is_open_to_network() && id != "monitoring" {
            let detail =
                "any machine on the network may connect\n  help: list those that may in `from`";
            checklist.add(&format!("{side} of \"{id}\""), CheckResult::Warning, detail.into());
        }
    }
    for (id, found) in check_polled_sources(&config, running) {
        checklist.step(
            &format!("source \"{id}\""),
            found,
            "correct its path, or let the agent's user read it",
        );
    }
    if config.settings.destinations.is_empty() {
        checklist.add(
            "destination",
            CheckResult::Warning,
            "none, so events stay on this machine".into(),
        );
    }
    for destination in &config.settings.destinations {
        check_destination(&mut checklist, destination).await;
    }
    checklist.0
}

fn check_permissions(folder: &Path) -> StepResult {
    let nearest = folder.ancestors().find(|folder| folder.exists()).unwrap_or(folder);
    let trial = nearest.join(format!(".doctor-{}", std::process::id()));
    let account = identity::account();
    let written = private().write(true).create(true).open(&trial).and_then(|file| file.sync_all());
    let _ = std::fs::remove_file(trial);
    written.map_err(|error| format!("{account} cannot write in {}: {error}", nearest.display()))?;
    #[cfg(unix)]
    if let Ok(found) = folder.metadata()
        && std::os::unix::fs::MetadataExt::mode(&found) & 0o002 != 0
    {
        let folder = folder.display();
        return Err(format!("anyone may write in {folder}\n  help: chmod 700 {folder}"));
    }
    Ok(format!("{account} can write in {}", folder.display()))
}

fn check_free_space(folder: &Path) -> StepResult {
    match folder.ancestors().find(|folder| folder.exists()).and_then(free_bytes) {
        Some(free) if free < MIN_FREE_BYTES => Err(format!("only {} is free", ByteSize(free))),
        Some(free) => Ok(format!("{} is free", ByteSize(free))),
        None => Ok("the system does not report free space".into()),
    }
}

async fn check_port(
    id: &str,
    side: Side,
    endpoint: &Endpoint,
    running: Option<&Status>,
) -> StepResult {
    let links = || running.iter().flat_map(|status| &status.links);
    let link = links().find(|link| link.id == id && link.side == side);
    match link {
        Some(link) if link.state == LinkState::Failed && side == Side::Link => {
            return Err(link.error.clone().unwrap_or_default());
        }
        // Do not test this port: a second connection could make the instrument or LIS drop the
        // agent's.
        Some(link)
            if side == Side::Link
                || !matches!(link.state, LinkState::Opening | LinkState::Failed) =>
        {
            return Ok(format!("{} {} is {}", link.transport, link.address, link.state));
        }
        Some(link) if !matches!(endpoint, Endpoint::Connect(_)) => {
            return link.error.clone().map_or(
                Ok(format!("{endpoint} is not tested, because the running agent opens it")),
                Err,
            );
        }
        None if running.is_some() => {
            return Err(
                "the running agent does not have this link\n  help: run `labtap reload`".into()
            );
        }
        _ => {}
    }
    let opener = Opener::new(endpoint.clone());
    let opened = match endpoint {
        Endpoint::Listen(..) => opener.bind().await.map(drop),
        _ => opener.open().await.map(drop),
    };
    opened.map(|()| format!("{endpoint} works")).map_err(|error| error.to_string())
}

fn check_polled_sources(config: &Config, running: Option<&Status>) -> Vec<(String, StepResult)> {
    let Some(status) = running else {
        let readable = |path: &Path| match path.read_dir() {
            Ok(_) => Ok(format!("{} can be read", path.display())),
            Err(error) => Err(format!("cannot read {}: {error}", path.display())),
        };
        let folders = config.settings.folders.iter();
        return folders.map(|folder| (folder.id.to_string(), readable(&folder.path))).collect();
    };
    let polled = status.links.iter().filter(|link| link.transport == Transport::Poll);
    polled
        .map(|link| (link.id.clone(), link.error.clone().map_or(Ok(link.state.to_string()), Err)))
        .collect()
}

async fn check_destination(
    checklist: &mut Checklist<impl FnMut(&Check)>,
    destination: &Destination,
) -> Option<()> {
    let mut step = |what: &str, result, help: &str| {
        checklist.step(&format!("{what} for \"{}\"", destination.id), result, help)
    };
    let files = destination.check_files().map_err(|(key, problem)| format!("{key}: {problem}"));
    step("files", files.map(|()| "readable".into()), "run `labtap enroll`, or correct that key")?;
    if destination.offline {
        return None;
    }
    let target = destination.http_target();
    let next = target.proxy.as_ref().unwrap_or(&target.url);
    step("name lookup", look_up(next).await, "check the name and this machine's DNS settings")?;
    let (what, help) = match target.proxy {
        Some(_) => ("proxy", "check the proxy's address and port"),
        None => (
            "connection",
            "check that the server runs, and any firewall; set proxy if this network needs one",
        ),
    };
    step(what, connect(next).await, help)?;
    let connection = destinations::check_connection(destination).await;
    let is_tls = target.url.is_encrypted();
    let secured = connection.as_ref().map(|_| if is_tls { "trusted" } else { "not used" }.into());
    step(
        "TLS",
        secured.map_err(Clone::clone),
        "check ca_file, the name in url, and this machine's date",
    )?;
    let ConnectionCheck { credential, skew_seconds, warnings } = connection.ok()?;
    credential.map(|found| {
        step("credential", found, "enrol again with a new code, or correct token_file")
    });
    let skew = skew_seconds.map(|skew| match skew.unsigned_abs() {
        0..=MAX_SKEW_SECONDS => Ok(format!("{skew:+} s from the server's clock")),
        _ => Err(format!("{skew:+} s from the server's clock, so events will carry wrong times")),
    });
    skew.map(|skew| step("clock", skew, "set the time, and turn on time synchronisation"));
    warnings
        .into_iter()
        .for_each(|warning| checklist.add("certificate", CheckResult::Warning, warning));
    Some(())
}

async fn look_up(server: &WebAddress) -> StepResult {
    let place = server.host_and_port();
    match timeout(TIMEOUT, lookup_host(&place)).await.unwrap_or_else(|late| Err(late.into())) {
        Ok(mut found) => {
            found.next().map(|found| found.ip().to_string()).ok_or("no address".into())
        }
        Err(error) => Err(format!("cannot find {place}: {error}")),
    }
}

async fn connect(server: &WebAddress) -> StepResult {
    let place = server.host_and_port();
    match timeout(TIMEOUT, TcpStream::connect(&place)).await.unwrap_or_else(|late| Err(late.into()))
    {
        Ok(_) => Ok(format!("{place} answers")),
        Err(error) => Err(format!("cannot connect to {place}: {error}")),
    }
}
