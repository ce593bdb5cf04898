//! Tells a later start what this run left unstored, without the outbox's help.
//!
//! The list of what is unstored is kept in two files, each by a thread of its own:
//!
//! - One is in the system's memory, where there is such a place. No disk can delay it, and it
//!   outlasts a crash of the agent. It is there for the whole run, so an empty list in it proves
//!   that nothing was lost. A power cut takes that proof away.
//! - One is in the data directory, while the list is not empty. It outlasts a power cut, if the
//!   disk took it.

use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{fs, io};

use jiff::Timestamp;
use labtap_common::files;
use labtap_protocols::audit::Scope;
use serde::{Deserialize, Serialize};

use super::unstored::{Ending, LATE_AFTER, Unstored};
use super::{Gap, Submitter};
use crate::Error;
use crate::system::memory_file::MemoryFile;

const VERSION: u32 = 1;

/// A list vouches for at most this many runs in a row.
const MAX_RUNS: usize = 16;

/// How often waiting traffic is looked at.
const CHECK_PERIOD: Duration = Duration::from_millis(50);

/// How long a stopping agent waits for the files.
const CLOSE_TIME: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct GapList {
    v: u32,
    /// The runs that the list is about: this one, and any before it whose gaps it has taken over.
    session_ids: Vec<String>,
    /// Whether it was written at a stop. If not, its counts may be behind.
    is_final: bool,
    gaps: Vec<Gap>,
}

/// One of the two files.
enum GapFile {
    Memory(MemoryFile),
    Disk(PathBuf),
}

/// What the files say about the run before this one.
#[derive(Default)]
pub(crate) struct LastRun {
    /// The runs whose gaps are all known.
    accounted_for: Vec<String>,
    /// The links that already have a gap with no known end.
    open_ended: Vec<Arc<Scope>>,
}

/// The threads that keep the files.
pub(crate) struct GapFiles {
    unstored: Arc<Unstored>,
    /// It disconnects when both threads have ended.
    running: mpsc::Receiver<()>,
}

impl GapFiles {
    /// Takes over the gaps that the last run left, and keeps the files from now on. `links` are the
    /// relays and taps.
    pub(crate) fn start(
        path: PathBuf,
        session_id: &str,
        links: &[Arc<Scope>],
        outbox: &Submitter,
    ) -> Result<(Self, LastRun), Error> {
        let unstored = outbox.unstored.clone();
        let files: Vec<_> = MemoryFile::own(&path)
            .map(GapFile::Memory)
            .into_iter()
            .chain([GapFile::Disk(path)])
            .collect();
        let (gaps, accounted_for) =
            files.iter().find_map(|file| file.inherit(links)).unwrap_or_default();
        let open_ended = gaps.iter().filter(|gap| gap.is_end_unknown).map(|gap| gap.scope.clone());
        let earlier = accounted_for.iter().take(MAX_RUNS - 1).cloned();
        let session_ids: Vec<_> = [session_id.to_owned()].into_iter().chain(earlier).collect();
        let last_run = LastRun { accounted_for, open_ended: open_ended.collect() };
        gaps.into_iter().for_each(|gap| outbox.record_gap(gap));
        // No reply passes before the last run's proof is replaced.
        unstored.lock().version += 1;

        let (alive, running) = mpsc::channel();
        for (index, file) in files.into_iter().enumerate() {
            let (unstored, session_ids, alive) =
                (unstored.clone(), session_ids.clone(), alive.clone());
            let keep = move || {
                file.keep(&unstored, &session_ids, index == 0);
                drop(alive);
            };
            let thread = std::thread::Builder::new().name("gaps".into());
            thread.spawn(keep).map_err(|error| Error::System("start a thread", error))?;
        }
        Ok((Self { unstored, running }, last_run))
    }

    /// Writes the files for the last time, or removes them if there is nothing to tell.
    pub(crate) fn close(self, ending: Ending) {
        self.unstored.end(ending);
        let _ = self.running.recv_timeout(CLOSE_TIME);
    }
}

impl LastRun {
    /// The gaps that the run `session_id` may have left without a word. It ended without stopping,
    /// some time after `last_stored`.
    pub(crate) fn possible_gaps(
        &self,
        session_id: &str,
        links: &[Arc<Scope>],
        last_stored: Timestamp,
    ) -> Vec<Gap> {
        const REASON: &str = "the agent ended without stopping, as in a power cut, and cannot tell whether this link's last traffic reached the disk";
        if self.accounted_for.iter().any(|known| known == session_id) {
            return Vec::new();
        }
        // Another event may have been stamped a moment after traffic that came to the writer later.
        let first = last_stored.min(Timestamp::now()) - Duration::from_secs(1);
        let is_unlisted =
            |link: &&Arc<Scope>| !self.open_ended.iter().any(|listed| listed.is_same_entity(link));
        links.iter().filter(is_unlisted).map(|link| Gap::unknown(link, REASON, first)).collect()
    }
}

impl GapFile {
    /// The gaps in the file, and the runs for which they are complete. `None` if there is no file.
    fn inherit(&self, links: &[Arc<Scope>]) -> Option<(Vec<Gap>, Vec<String>)> {
        const REASON: &str = "the last run left traffic unstored, and could not write how much";
        let path = match self {
            Self::Memory(file) => file.believed_path()?,
            Self::Disk(path) => path,
        };
        let metadata = path.symlink_metadata().ok()?;
        let list = fs::read(path).ok().and_then(|text| serde_json::from_slice(&text).ok());
        let Some(GapList { v: VERSION, session_ids, is_final, mut gaps }) = list else {
            let made = metadata.modified().ok().and_then(|time| time.try_into().ok());
            let first = made.unwrap_or_else(Timestamp::now) - self.patience();
            return Some((
                links.iter().map(|link| Gap::unknown(link, REASON, first)).collect(),
                Vec::new(),
            ));
        };
        for gap in gaps.iter_mut().filter(|_| !is_final) {
            gap.is_end_unknown = true;
            gap.last = gap.last.max(Timestamp::now());
        }
        let is_complete = is_final || matches!(self, Self::Memory(_));
        Some((gaps, if is_complete { session_ids } else { Vec::new() }))
    }

    /// The work of the file's thread. Replies wait for the file that `is_awaited`.
    fn keep(&self, unstored: &Unstored, session_ids: &[String], is_awaited: bool) {
        // The version and the number of gaps that were last written, and when.
        let mut written = None;
        let mut written_at = Instant::now();
        loop {
            let state = unstored.lock();
            let (version, ending) = (state.version, state.ending);
            let gaps =
                state.at_risk(if ending.is_some() { Duration::ZERO } else { self.patience() });
            drop(state);
            let count = gaps.len();
            let is_stale = count > 0 && written_at.elapsed() >= self.update_period();
            if written.replace((version, count)) != Some((version, count)) || is_stale {
                let list = GapList {
                    v: VERSION,
                    session_ids: session_ids.into(),
                    is_final: ending.is_some(),
                    gaps,
                };
                self.write(&list, ending);
                written_at = Instant::now();
            }
            if is_awaited {
                unstored.saved.send_replace(version);
            }
            if ending.is_some() {
                return;
            }
            unstored.wait_for_change(version, CHECK_PERIOD, count == 0);
        }
    }

    /// Errors are ignored. What a failed write leaves never claims that nothing was lost.
    fn write(&self, list: &GapList, ending: Option<Ending>) {
        let text = serde_json::json!(list).to_string();
        let has_nothing_to_tell = list.gaps.is_empty()
            && (ending == Some(Ending::StopRecorded) || matches!(self, Self::Disk(_)));
        let _: io::Result<()> = match self {
            Self::Memory(file) if has_nothing_to_tell => file.remove(),
            Self::Memory(file) => file.write(&text).or_else(|_| file.remove()),
            Self::Disk(path) if has_nothing_to_tell => fs::remove_file(path),
            // An empty file needs no room on the disk, and already says that there is a gap.
            Self::Disk(path) => {
                files::ensure_file(path).and_then(|()| files::replace(path, text.as_bytes()))
            }
        };
    }

    /// How long traffic may wait for the disk before the file lists it.
    fn patience(&self) -> Duration {
        match self {
            Self::Memory(_) => LATE_AFTER,
            Self::Disk(_) => Duration::from_secs(1),
        }
    }

    /// How often the counts of the listed gaps are brought up to date.
    fn update_period(&self) -> Duration {
        match self {
            Self::Memory(_) => Duration::from_millis(100),
            Self::Disk(_) => Duration::from_secs(10),
        }
    }
}
