//! The `Store` handle, and what all later parts need from it: the settings, the key files, the
//! actor and their rights, and the store's own event stream.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use labtap_protocols::audit::Host;
use own_stream::OwnStream;
use write_stats::WriteStats;

use crate::database::engines::postgres::Postgres;
use crate::database::engines::sqlite::Sqlite;
use crate::database::{Database, IfAbsent};
use crate::error::Error;
use crate::handle::refusals::RefusalCounts;
use crate::handle::settings::Settings;

pub(crate) mod actor;
pub(crate) mod keys;
pub(crate) mod own_stream;
pub(crate) mod refusals;
pub(crate) mod rights;
pub(crate) mod settings;
pub(crate) mod write_stats;

/// An open store. Any number of processes may open the same store at once.
pub struct Store {
    pub(crate) database: Box<dyn Database>,
    pub(crate) data_dir: Option<PathBuf>,
    pub(crate) settings: Settings,
    pub(crate) own_stream: OwnStream,
    pub(crate) refusals: RefusalCounts,
    pub(crate) write_stats: WriteStats,
    pub(crate) on_ingest: Option<Box<IngestCallback>>,
}

impl Store {
    /// `host` is the machine that the store's own events name. This blocks, so do not call it from
    /// an async task.
    pub fn open(location: &Location, if_absent: IfAbsent, host: Host) -> Result<Self, Error> {
        let data_dir = location.data_dir.clone();
        let settings = Settings::load(data_dir.as_deref())?;
        let database: Box<dyn Database> = match (&location.database_url, &data_dir) {
            (Some(url), _) => Box::new(Postgres::open(url, if_absent)?),
            (None, Some(data_dir)) => Box::new(Sqlite::open(data_dir, if_absent)?),
            (None, None) => return Err(Error::NoDataDir),
        };
        let own_stream = OwnStream::new(host);
        let (refusals, write_stats) = Default::default();
        Ok(Self {
            database,
            data_dir,
            settings,
            own_stream,
            refusals,
            write_stats,
            on_ingest: None,
        })
    }

    /// Calls `on_ingest` with each line that an agent delivers, once it is committed.
    pub fn on_ingest(self, on_ingest: impl Fn(&[u8]) + Send + Sync + 'static) -> Self {
        Self { on_ingest: Some(Box::new(on_ingest)), ..self }
    }

    /// A path in the data directory.
    pub(crate) fn path(&self, name: &str) -> Result<PathBuf, Error> {
        self.data_dir.as_ref().map(|folder| folder.join(name)).ok_or(Error::NoDataDir)
    }

    /// Runs database work on a blocking thread.
    pub(crate) async fn run_blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> T + Send + 'static,
    ) -> T {
        let store = self.clone();
        match tokio::task::spawn_blocking(move || work(&store)).await {
            Ok(done) => done,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The runtime is shutting down, and will drop this task.
            Err(_) => std::future::pending().await,
        }
    }
}

pub(crate) type IngestCallback = dyn Fn(&[u8]) + Send + Sync;

/// Where a store is.
#[derive(Clone, Default)]
pub struct Location {
    /// The folder for settings, keys, checkpoints and archives. If there is no `database_url`, the
    /// database is there too.
    pub data_dir: Option<PathBuf>,
    pub database_url: Option<String>,
}

impl Location {
    pub fn embedded(data_dir: &Path) -> Self {
        Self { data_dir: Some(data_dir.into()), database_url: None }
    }
}
