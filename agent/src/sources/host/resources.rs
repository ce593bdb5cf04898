//! Free disk space, and programs starting and stopping.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytesize::ByteSize;
use labtap_protocols::audit::{Draft, EventCode};
use sysinfo::{ProcessRefreshKind, ProcessStatus, ProcessesToUpdate, System};

use crate::links::LinkError;
use crate::outbox::FoldRule;
use crate::sources::SourceContext;
use crate::sources::poller::{PollResult, Poller};
use crate::system::task::{Task, until_stopped};

const DISK_PERIOD: Duration = Duration::from_mins(1);

const NOTE: &str = "host.programs";

/// Reports a disk once when its free space falls under `min_free`. It is reported again only after
/// free space has been 10% above that.
pub(super) fn watch_disks(folders: Vec<PathBuf>, min_free: u64, context: SourceContext) -> Task {
    let scope = crate::system::identity::scope("host", "disks").into();
    let SourceContext { outbox, health, stop, .. } = context;
    let watch = async move {
        let mut low = BTreeMap::new();
        loop {
            for folder in &folders {
                let path = folder.clone();
                match tokio::task::spawn_blocking(move || {
                    crate::system::data_dir::free_bytes(&path)
                })
                .await
                .ok()
                .flatten()
                {
                    Some(free) if free < min_free => {
                        let reason = format!(
                            "the disk of {} has only {} free",
                            folder.display(),
                            ByteSize(free)
                        );
                        if low.insert(folder, reason.clone()).is_none() {
                            let draft = Draft::new(EventCode::HOST_DISK_LOW)
                                .with("path", folder.to_string_lossy())
                                .with("free_bytes", free);
                            outbox.submitter.submit_folded(
                                FoldRule::Routine,
                                &scope,
                                draft.because(reason),
                            );
                        }
                    }
                    Some(free) if free > min_free / 10 * 11 => drop(low.remove(folder)),
                    _ => {}
                }
            }
            health.warn("disks", low.values().cloned().collect());
            tokio::time::sleep(DISK_PERIOD).await;
        }
    };
    until_stopped(stop, watch)
}

/// A running program: its watched name, its process id and when it started.
type RunningProgram = (String, u32, u64);

pub(super) struct ProgramPoller {
    names: Vec<String>,
    system: Option<System>,
    running: BTreeSet<RunningProgram>,
}

impl ProgramPoller {
    pub(super) fn new(names: Vec<String>, context: &SourceContext) -> Self {
        let mut running: BTreeSet<RunningProgram> =
            context.outbox.read_note(NOTE).unwrap_or_default();
        running.retain(|(name, ..)| names.contains(name));
        Self { names, system: None, running }
    }
}

impl Poller for ProgramPoller {
    fn poll(&mut self) -> Result<PollResult, LinkError> {
        let is_first = self.system.is_none();
        let failed = |error: sysinfo::Error| LinkError {
            problem: format!("cannot list processes: {error}"),
            help: None,
        };
        let system = self.system.take().map_or_else(System::new, Ok).map_err(failed)?;
        let system = self.system.insert(system);
        system.refresh_processes_specifics(
            ProcessesToUpdate::All,
            true,
            ProcessRefreshKind::nothing().without_tasks(),
        );
        let mut running = BTreeSet::new();
        for (id, process) in system
            .processes()
            .iter()
            .filter(|(_, process)| process.status() != ProcessStatus::Zombie)
        {
            let Some(name) =
                self.names.iter().find(|name| is_named(name, Path::new(process.name())))
            else {
                continue;
            };
            // A start time is calculated from the boot time, which can vary by a second.
            let is_same = |known: &&RunningProgram| {
                (&known.0, known.1) == (name, id.as_u32())
                    && known.2.abs_diff(process.start_time()) <= 2
            };
            running.insert(self.running.iter().find(is_same).cloned().unwrap_or((
                name.clone(),
                id.as_u32(),
                process.start_time(),
            )));
        }
        let event = |code, (name, id, _): &RunningProgram| {
            Draft::new(code)
                .with("program", &**name)
                .with("pid", *id)
                .with("while_stopped", is_first.then_some(true))
        };
        let mut found = PollResult::default();
        found.events.extend(
            self.running
                .difference(&running)
                .map(|program| event(EventCode::HOST_PROGRAM_STOPPED, program)),
        );
        found.events.extend(
            running
                .difference(&self.running)
                .map(|program| event(EventCode::HOST_PROGRAM_STARTED, program)),
        );
        if running != self.running {
            found.note(NOTE, &running);
        }
        self.running = running;
        Ok(found)
    }
}

/// Ignores case and `.exe`. Linux keeps only the first 15 bytes of a name.
fn is_named(wanted: &str, process: &Path) -> bool {
    let bare = |name: &str| name.to_lowercase().trim_end_matches(".exe").to_owned();
    let name = process.to_string_lossy();
    bare(&name) == bare(wanted)
        || cfg!(target_os = "linux") && name.len() == 15 && wanted.starts_with(&*name)
}
