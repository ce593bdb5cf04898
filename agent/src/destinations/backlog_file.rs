//! Delivery in files, for a PC with no network. The store's replies are handled as if they had come
//! by HTTP.

use std::fs::File;
use std::io::{BufReader, BufWriter};
use std::path::Path;

use labtap_common::delivery::Destination;
use labtap_common::files::private;
use labtap_protocols::audit::Hash;
use labtap_protocols::delivery::backlog_file::{
    BatchSummary, FileHeader, FileKind, MAX_REPLIES, Section,
};
use serde::{Deserialize, Serialize};

use super::state::{DeliveryState, NextStep, StoreReply};
use super::store::{PAYLOAD_BATCH_BYTES, apply_reply};
use crate::config::PayloadPolicy;
use crate::outbox::{Batch, HeadMatch, Outbox, Reader};
use crate::{Config, Error};

/// The replies in a receipt file, after its seals have been checked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ReceiptFile {
    destination: String,
    #[serde(rename = "pieces")]
    sections: Vec<Section>,
}

/// Writes a destination's backlog to a file, and calls `progress` after each batch. Returns the
/// number of events.
pub(crate) fn export(
    config: &Config,
    reader: &Reader,
    destination: Option<&str>,
    path: &Path,
    mut progress: impl FnMut(u64, u64),
) -> Result<u64, Error> {
    let destination = config.store(destination)?;
    let key = token_hash(destination)?;
    let failed = Error::file("write", path);
    let file = private().write(true).create_new(true).open(path).map_err(&failed)?;
    let mut file = BufWriter::new(file);
    let header = FileHeader::new(FileKind::Backlog, key, &destination.id);
    header.write(&mut file).map_err(&failed)?;
    let mut codec = header.codec(key);
    let mut count = 0;
    let cursor = reader.cursors()?.remove(&*destination.id);
    let (waiting, _) = reader.backlog(cursor, reader.clock()?)?;
    let mut state = DeliveryState::new(&destination.id, cursor);
    while let Some(mut batch) = state.batch(reader)? {
        while config.settings.payloads == PayloadPolicy::Forward && !batch.payloads.is_empty() {
            let payload_batch = reader.payload_batch(&mut batch.payloads, PAYLOAD_BATCH_BYTES)?;
            if !payload_batch.is_empty() {
                codec.write(&mut file, Section::Payloads, &payload_batch).map_err(&failed)?;
            }
        }
        let Batch { events, last, is_oldest, current, .. } = batch;
        let section = Section::Events(BatchSummary { events, last, is_oldest, current });
        codec.write(&mut file, section, &batch.body).map_err(&failed)?;
        state.advance_past(&batch);
        count += events as u64;
        progress(count, waiting.max(count));
        if batch.is_newest {
            break;
        }
    }
    codec.write(&mut file, Section::End, &[]).map_err(&failed)?;
    // Sync, because people often pull the USB stick out as soon as the command ends.
    let file = file.into_inner().map_err(|error| failed(error.into_error()))?;
    file.sync_all().map_err(&failed).map(|()| count)
}

pub(crate) fn read(config: &Config, path: &Path) -> Result<ReceiptFile, Error> {
    let refused = |error| Error::ReceiptFile { path: path.into(), error };
    let mut file = BufReader::new(File::open(path).map_err(Error::file("read", path))?);
    let header = FileHeader::read(FileKind::Receipt, &mut file).map_err(refused)?;
    let mut codec = header.codec(token_hash(config.store(Some(&header.destination))?)?);
    let sections = std::iter::from_fn(|| codec.read(&mut file).transpose()).take(MAX_REPLIES);
    let sections =
        sections.map(|section| section.map(|(section, _)| section)).collect::<Result<_, _>>();
    Ok(ReceiptFile { destination: header.destination, sections: sections.map_err(refused)? })
}

/// Moves the destination's cursor, and returns a message that says what is left to do. Delivery
/// must be stopped first.
pub(crate) async fn accept(outbox: &Outbox, receipt_file: &ReceiptFile) -> Result<String, Error> {
    let id = &*receipt_file.destination;
    let mut state = DeliveryState::new(id, outbox.cursors().await.remove(id));
    let mut is_refused = false;
    for section in &receipt_file.sections {
        let (BatchSummary { events, last, is_oldest, current }, reply) = match *section {
            Section::Receipt(extent, receipt) => (extent, StoreReply::Receipt(receipt)),
            Section::Conflict(extent, conflict) => (extent, StoreReply::Conflict(conflict)),
            _ => continue,
        };
        if outbox.read(|reader| reader.compare_head(last))? == HeadMatch::Different {
            return Err(Error::ForeignReceipt);
        }
        let body = Vec::new();
        let payloads = Vec::new();
        let is_newest = false;
        let batch = Batch { body, events, payloads, last, is_oldest, is_newest, current };
        let step = apply_reply(outbox, id, &mut state, reply, &batch).await;
        is_refused |= !matches!(step.map_err(Error::Delivery)?, NextStep::Delivered);
    }
    outbox.save_cursors().await?;
    let (waiting, _) = outbox.read(|reader| reader.backlog(state.cursor(), outbox.clock()?))?;
    Ok(match is_refused {
        true => format!("the store needs other events first: export again; waiting: {waiting}"),
        false => format!("the receipt is accepted; waiting: {waiting}"),
    })
}

fn token_hash(destination: &Destination) -> Result<Hash, Error> {
    let token = destination.token().map_err(Error::UnusableSetting)?;
    Ok(Hash::of(token.unwrap_or_default().as_bytes()))
}
