//! Checks the outbox's chains, its payloads, and its agreement with each destination's receipt.

use labtap_protocols::audit::{ChainLink, Hash, Head, Seq, Verifier};

use super::positions::{Positions, bytes, line_at};
use super::reader::Reader;
use crate::Error;

impl Reader {
    /// Calls `progress` with the number of events checked so far, and the total.
    pub(crate) fn verify(&self, mut progress: impl FnMut(u64, u64)) -> Result<Verifier, Error> {
        let snapshot = self.connection.unchecked_transaction()?;
        let positions = Positions::read(&snapshot)?;
        let cursors = self.cursors()?;
        let mut verifier = Verifier::default();
        let mut select = snapshot
            .prepare("SELECT position, hash, line FROM events WHERE position BETWEEN ?1 AND ?2")?;
        // Start where pruning says that it stopped. Events that were removed in any other way then
        // show as missing.
        let start = 1 + self
            .note(super::prune::PRUNED_THROUGH)?
            .and_then(|note| note.parse::<u64>().ok())
            .unwrap_or(0);
        for range in positions.streams.iter().filter(|range| range.last >= start) {
            if range.first < start
                && let Ok(link) = ChainLink::parse(&line_at(&snapshot, start)?)
            {
                verifier.resume(range.head(start - 1, link.prev));
            }
            let mut rows = select.query([range.first, range.last])?;
            while let Some(row) = rows.next()? {
                let stored = range.head(row.get(0)?, Hash(row.get(1)?));
                verifier.check_stored(bytes(row, 2)?, stored)?;
                progress(verifier.events(), (positions.newest + 1).saturating_sub(start));
                let receipts = cursors
                    .values()
                    .filter(|receipt| (receipt.stream, receipt.seq) == (stored.stream, stored.seq));
                receipts.copied().try_for_each(|receipt| verifier.check_end(receipt))?;
            }
        }
        let current = positions.current()?;
        let is_past_the_end = |receipt: &&Head| {
            receipt.stream == current.stream
                && receipt.seq > Seq((current.last + 1).saturating_sub(current.first))
        };
        cursors
            .values()
            .filter(is_past_the_end)
            .try_for_each(|receipt| verifier.check_end(*receipt))?;

        // Events that a fork has yet to move are in no stream. Each must still match its own hash.
        let mut unmoved =
            select.query([positions.newest + 1, positions.newest + positions.unmoved])?;
        while let Some(row) = unmoved.next()? {
            if Hash::of(bytes(row, 2)?) != Hash(row.get(1)?) {
                let position: u64 = row.get(0)?;
                return Err(Error::Damaged(format!("the event at position {position} is altered")));
            }
        }

        let mut select = snapshot.prepare("SELECT sha256, bytes FROM payloads")?;
        let mut rows = select.query([])?;
        while let Some(row) = rows.next()? {
            let named = Hash(row.get(0)?);
            if Hash::of(bytes(row, 1)?) != named {
                return Err(Error::Damaged(format!("payload {named} was altered")));
            }
        }
        Ok(verifier)
    }
}
