//! The central audit store: it takes chained events from agents, answers auditors, and can show
//! that no event is missing or altered.

mod access;
mod database;
mod error;
mod forwarding;
mod handle;
mod http;
mod ingest;
mod maintenance;
mod monitoring;
mod proof;
mod reports;
mod retention;
mod search;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use access::enrolment::Invitation;
pub use access::{Account, Actor, Permission, Rights, Role, Token};
use database::engines::postgres::Postgres;
use database::engines::sqlite::Sqlite;
pub use error::Error;
pub use forwarding::{Layout, OutletStatus};
use handle::settings::Settings;
pub use http::{Server, Tls, Transport};
pub use ingest::events::Delivered;
use labtap_protocols::audit::Host;
pub use monitoring::agents::{AgentStatus, Fleet};
pub use proof::{PublicKey, Verified, check_signed_file, is_signed_file};
pub use reports::export::Format;
pub use retention::Hold;

use crate::database::Database;
use crate::handle::journal::Journal;
use crate::handle::refusals::Refusals;
use crate::reports::health::Writes;

/// A store's data. Any number of processes may have it open at once.
pub struct Store {
    database: Box<dyn Database>,
    data_dir: Option<PathBuf>,
    settings: Settings,
    journal: Journal,
    refusals: Refusals,
    writes: Writes,
    observer: Option<Box<Observer>>,
}

type Observer = dyn Fn(&[u8]) + Send + Sync;

/// Where a store is.
#[derive(Clone, Default)]
pub struct Location {
    /// Holds the settings, keys, checkpoints and archives, and with no `database_url` the database.
    pub data_dir: Option<PathBuf>,
    pub database_url: Option<String>,
}

/// What to do where there is no store yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfAbsent {
    Create,
    Fail,
}

impl Location {
    pub fn embedded(data_dir: &Path) -> Self {
        Self { data_dir: Some(data_dir.into()), database_url: None }
    }
}

impl Store {
    /// `host` is the machine that the store's own events name. Not for a thread that runs async tasks.
    pub fn open(location: &Location, if_absent: IfAbsent, host: Host) -> Result<Self, Error> {
        let data_dir = location.data_dir.clone();
        let settings = Settings::load(data_dir.as_deref())?;
        let database: Box<dyn Database> = match (&location.database_url, &data_dir) {
            (Some(url), _) => Box::new(Postgres::open(url, if_absent)?),
            (None, Some(data_dir)) => Box::new(Sqlite::open(data_dir, if_absent)?),
            (None, None) => return Err(Error::NoDataDir),
        };
        let (journal, (refusals, writes)) = (Journal::new(host), Default::default());
        Ok(Self { database, data_dir, settings, journal, refusals, writes, observer: None })
    }

    /// Calls `observer` with each line that an agent delivers, once it is committed.
    pub fn observed_by(self, observer: impl Fn(&[u8]) + Send + Sync + 'static) -> Self {
        Self { observer: Some(Box::new(observer)), ..self }
    }

    /// A path in the data directory.
    fn path(&self, name: &str) -> Result<PathBuf, Error> {
        self.data_dir.as_ref().map(|folder| folder.join(name)).ok_or(Error::NoDataDir)
    }

    /// Runs database work off the async runtime.
    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> T + Send + 'static,
    ) -> T {
        let store = self.clone();
        match tokio::task::spawn_blocking(move || work(&store)).await {
            Ok(done) => done,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The runtime is stopping, and this task with it.
            Err(_) => std::future::pending().await,
        }
    }
}

/// The time as the database holds it: milliseconds since 1970.
fn now() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}

fn millis(length: std::time::Duration) -> i64 {
    length.as_millis().try_into().unwrap_or(i64::MAX)
}

fn moment(millis: i64) -> jiff::Timestamp {
    jiff::Timestamp::from_millisecond(millis).unwrap_or_default()
}

fn time_text(millis: i64) -> String {
    labtap_protocols::audit::format_time(moment(millis))
}
