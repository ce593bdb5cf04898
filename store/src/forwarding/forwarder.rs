//! Sends every event to one destination or mirror, each stream in order.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use labtap_common::delivery::{
    BATCH_DELAY, BatchSizer, Deliverer, DeliveryFailure, ExternalTarget,
};
use labtap_common::lock;
use labtap_protocols::audit::{Draft, Head};
use labtap_protocols::formats::StoredEvent;
use tokio::time::sleep;

use super::mirror::Mirror;
use super::{SKIP_NOTE, StateRecorder};
use crate::database::cursors::Cursor;
use crate::database::streams::PAGE_BYTES;
use crate::database::time::timestamp;
use crate::database::{Sql, cursors, params};
use crate::error::Error;
use crate::handle::{Store, settings};

/// Other processes may add events and cannot notify this one, so the database is polled.
pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(250);

pub(super) enum Target {
    External(ExternalTarget),
    /// The connection is `None` until the mirror's cursors have been read from its target.
    Mirror(settings::MirrorSettings, Option<Arc<Mutex<Mirror>>>),
}

pub(super) struct Forwarder {
    recorder: StateRecorder,
    target: Target,
    sizer: BatchSizer,
}

#[derive(Default)]
struct OutgoingBatch {
    events: Vec<StoredEvent>,
    /// Each stream's cursor after this batch. The cursors also move past purged and skipped events.
    cursors: Vec<Cursor>,
}

impl Target {
    pub(super) fn mirror(settings: &settings::MirrorSettings) -> Self {
        Self::Mirror(settings.clone(), None)
    }
}

impl Forwarder {
    pub(super) fn new(recorder: StateRecorder, target: Target) -> Self {
        Self { recorder, target, sizer: BatchSizer::default() }
    }

    /// Connects a mirror that is not connected. The cursors in its target are the ones that count,
    /// so they are copied to the store on each connection, which includes after each failure.
    async fn prepare(&mut self) -> Result<(), Error> {
        if let Target::Mirror(settings, mirror @ None) = &mut self.target {
            let settings = settings.clone();
            let cursor_name = cursor_name(&self.recorder.id);
            let connect = move |store: &Arc<Store>| {
                let (mirror, target_cursors) = Mirror::connect(&settings)?;
                store.database.write(|sql| {
                    sql.execute("DELETE FROM cursors WHERE reader = ?1", params![&cursor_name])?;
                    cursors::save(sql, &cursor_name, &target_cursors)
                })?;
                Ok::<_, Error>(Arc::new(Mutex::new(mirror)))
            };
            *mirror = Some(self.recorder.store.run_blocking(connect).await?);
        }
        Ok(())
    }

    async fn send(&mut self, batch: &Arc<OutgoingBatch>) -> Result<(), DeliveryFailure> {
        let mirror = match &mut self.target {
            Target::External(external) if batch.events.is_empty() && !external.has_resend() => None,
            Target::External(external) => external.send(&batch.events).await.map(|()| None)?,
            Target::Mirror(_, mirror) => mirror.take(),
        };
        let batch = batch.clone();
        let cursor_name = cursor_name(&self.recorder.id);
        let commit = move |store: &Arc<Store>| {
            if let Some(mirror) = &mirror {
                lock(mirror).copy(&batch.events, &batch.cursors)?;
            }
            // A failure of the store's own database must not be blamed on an event.
            let saved =
                store.database.write(|sql| cursors::save(sql, &cursor_name, &batch.cursors));
            saved.map(|()| mirror).map_err(|error| Error::CursorsNotSaved(error.into()))
        };
        let mirror = self.recorder.store.run_blocking(commit).await?;
        if let Target::Mirror(_, slot) = &mut self.target {
            *slot = mirror;
        }
        Ok(())
    }
}

impl Deliverer for Forwarder {
    async fn send_next(&mut self) -> Result<Option<Duration>, DeliveryFailure> {
        loop {
            self.prepare().await.map_err(|error| DeliveryFailure::new(error.to_string()))?;
            let limit = self.sizer.events();
            let batch =
                Arc::new(self.recorder.read(move |sql, id| next_batch(sql, id, limit)).await?);
            if batch.cursors.is_empty()
                && !matches!(&self.target, Target::External(external) if external.has_resend())
            {
                return Ok(None);
            }
            let sent = self.send(&batch).await;
            if self.sizer.record_result(&batch.events, sent)? {
                return Ok(Some(if batch.events.len() < limit {
                    BATCH_DELAY
                } else {
                    Duration::ZERO
                }));
            }
        }
    }

    async fn wait_for_events(&mut self) {
        match &mut self.target {
            Target::External(external) => {
                let _ = tokio::time::timeout(POLL_INTERVAL, external.wait_for_disconnect()).await;
            }
            Target::Mirror(..) => sleep(POLL_INTERVAL).await,
        }
    }

    async fn wait_for_operator(&mut self) {
        let Some(held) = self.recorder.state.held else { return std::future::pending().await };
        loop {
            sleep(POLL_INTERVAL).await;
            if self.recorder.read(skipped).await.is_ok_and(|skipped| skipped == Some(held)) {
                return;
            }
        }
    }

    async fn report(&mut self, failure: Option<&DeliveryFailure>, event: Option<Draft>) {
        self.recorder.report(failure, event).await;
    }
}

/// The name under which a target's cursors are stored.
pub(super) fn cursor_name(id: &str) -> String {
    format!("outlet.{id}")
}

fn skipped(sql: &mut dyn Sql, id: &str) -> Result<Option<Head>, Error> {
    sql.note(&format!("{SKIP_NOTE}{id}"))
}

fn next_batch(sql: &mut dyn Sql, id: &str, limit: usize) -> Result<OutgoingBatch, Error> {
    let mut batch = OutgoingBatch::default();
    let skipped = skipped(sql, id)?;
    let mut bytes = 0;
    for backlog in cursors::backlogs(sql, &cursor_name(id))? {
        let page = backlog.stream.page(sql, backlog.after, limit - batch.events.len())?;
        batch
            .cursors
            .extend(page.last().map(|last| Cursor { head: last.head, received: last.received }));
        for row in page.into_iter().filter(|row| Some(row.head) != skipped) {
            bytes += row.line.as_ref().map_or(0, Vec::len);
            batch.events.extend(
                row.line.ok().map(|line| StoredEvent::new(line, row.head, timestamp(row.received))),
            );
        }
        if batch.events.len() >= limit || bytes >= PAGE_BYTES {
            break;
        }
    }
    Ok(batch)
}
