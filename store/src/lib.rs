//! The central audit store: it takes chained events from agents and can show that none is missing
//! or altered.

mod database;
mod error;
mod http;
mod ingest;
mod inspect;
mod journal;
mod streams;
mod tokens;
mod verify;

use std::path::Path;
use std::sync::Arc;

pub use error::Error;
pub use http::{Server, Tls, Transport};
use labtap_protocols::audit::Host;
pub use tokens::{Role, Token};
pub use verify::Verified;

use crate::database::{Database, Sqlite};

/// A store's data. Any number of processes may have it open at once.
pub struct Store {
    database: Box<dyn Database>,
    journal: journal::Journal,
    observer: Option<Box<Observer>>,
}

type Observer = dyn Fn(&[u8]) + Send + Sync;

/// What to do where there is no store yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfAbsent {
    Create,
    Fail,
}

impl Store {
    /// `host` is the machine that the store's own events name.
    pub fn open(data_dir: &Path, if_absent: IfAbsent, host: Host) -> Result<Self, Error> {
        let database = Box::new(Sqlite::open(data_dir, if_absent)?);
        Ok(Self { database, journal: journal::Journal::new(host), observer: None })
    }

    /// Calls `observer` with each line that an agent delivers, once it is committed.
    pub fn observed_by(self, observer: impl Fn(&[u8]) + Send + Sync + 'static) -> Self {
        Self { observer: Some(Box::new(observer)), ..self }
    }

    /// Runs database work off the async runtime.
    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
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
