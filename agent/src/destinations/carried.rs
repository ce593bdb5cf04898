//! Delivery by hand, for a PC with no network. The replies are read as if they had come by HTTP.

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

use super::courier::{Courier, Reply, Step};
use super::to_store::{PAYLOAD_BATCH_BYTES, settle};
use crate::config::Payloads;
use crate::outbox::{Batch, HeadMatch, Outbox, Reader};
use crate::{Config, Error};

/// The replies of a receipt file whose seals held.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Replies {
    destination: String,
    pieces: Vec<Section>,
}

/// Writes all that waits for a destination, tells `progress` of each batch, and counts the events.
pub(crate) fn export(
    config: &Config,
    reader: &Reader,
    destination: Option<&str>,
    path: &Path,
    mut progress: impl FnMut(u64, u64),
) -> Result<u64, Error> {
    let destination = config.store(destination)?;
    let (key, failed) = (token_hash(destination)?, Error::file("write", path));
    let file = private().write(true).create_new(true).open(path).map_err(&failed)?;
    let (mut file, cover) =
        (BufWriter::new(file), FileHeader::new(FileKind::Backlog, key, &destination.id));
    cover.write(&mut file).map_err(&failed)?;
    let (mut seals, mut count) = (cover.codec(key), 0);
    let cursor = reader.cursors()?.remove(&*destination.id);
    let (waiting, _) = reader.backlog(cursor, reader.clock()?)?;
    let mut courier = Courier::new(&destination.id, cursor);
    while let Some(mut batch) = courier.batch(reader)? {
        while config.settings.payloads == Payloads::Forward && !batch.payloads.is_empty() {
            let payload_batch = reader.payload_batch(&mut batch.payloads, PAYLOAD_BATCH_BYTES)?;
            if !payload_batch.is_empty() {
                seals.write(&mut file, Section::Payloads, &payload_batch).map_err(&failed)?;
            }
        }
        let Batch { events, last, is_oldest, current, .. } = batch;
        let piece = Section::Events(BatchSummary { events, last, is_oldest, current });
        seals.write(&mut file, piece, &batch.body).map_err(&failed)?;
        courier.pass(&batch);
        count += events as u64;
        progress(count, waiting.max(count));
        if batch.is_newest {
            break;
        }
    }
    seals.write(&mut file, Section::End, &[]).map_err(&failed)?;
    // A stick is often pulled out the moment that the command ends.
    let file = file.into_inner().map_err(|error| failed(error.into_error()))?;
    file.sync_all().map_err(&failed).map(|()| count)
}

pub(crate) fn read(config: &Config, path: &Path) -> Result<Replies, Error> {
    let refused = |error| Error::Refused(format!("cannot use {}: {error}", path.display()));
    let mut file = BufReader::new(File::open(path).map_err(Error::file("read", path))?);
    let cover = FileHeader::read(FileKind::Receipt, &mut file).map_err(refused)?;
    let mut seals = cover.codec(token_hash(config.store(Some(&cover.destination))?)?);
    let pieces = std::iter::from_fn(|| seals.read(&mut file).transpose()).take(MAX_REPLIES);
    let pieces = pieces.map(|piece| piece.map(|(piece, _)| piece)).collect::<Result<_, _>>();
    Ok(Replies { destination: cover.destination, pieces: pieces.map_err(refused)? })
}

/// Moves the destination's cursor, which no one else may be moving, and says what is left to do.
pub(crate) async fn accept(outbox: &Outbox, replies: &Replies) -> Result<String, Error> {
    let id = &*replies.destination;
    let (mut courier, mut is_refused) = (Courier::new(id, outbox.cursor(id).await), false);
    for piece in &replies.pieces {
        let (BatchSummary { events, last, is_oldest, current }, reply) = match *piece {
            Section::Receipt(extent, receipt) => (extent, Reply::Receipt(receipt)),
            Section::Conflict(extent, conflict) => (extent, Reply::Conflict(conflict)),
            _ => continue,
        };
        if outbox.read(|reader| reader.compare_head(last))? == HeadMatch::Different {
            return Err(Error::Refused(
                "the receipt is for events that this outbox does not hold\n  help: export the backlog again".into(),
            ));
        }
        let (body, payloads, is_newest) = (Vec::new(), 0..0, false);
        let batch = Batch { body, events, payloads, last, is_oldest, is_newest, current };
        let step = settle(outbox, id, &mut courier, reply, &batch).await;
        is_refused |=
            !matches!(step.map_err(|failure| Error::Refused(failure.cause))?, Step::Delivered);
    }
    outbox.save_cursors().await?;
    let (waiting, _) = outbox.read(|reader| reader.backlog(courier.cursor(), outbox.clock))?;
    Ok(match is_refused {
        true => format!("the store needs other events first: export again; waiting: {waiting}"),
        false => format!("the receipt is accepted; waiting: {waiting}"),
    })
}

fn token_hash(destination: &Destination) -> Result<Hash, Error> {
    let token = destination.token().map_err(|(_, problem)| Error::Refused(problem))?;
    Ok(Hash::of(token.unwrap_or_default().as_bytes()))
}
