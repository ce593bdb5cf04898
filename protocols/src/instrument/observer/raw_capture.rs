//! Keeps one direction's bytes as they came, for as long as the decoder holds any of them.
//!
//! It knows no protocol. So whatever the decoder makes of the bytes, they can be stored before a
//! reply passes. An ordinary message has become an event by then, and nothing is stored twice.

use std::time::Duration;

use crate::audit::Direction;
use crate::instrument::session::{Entry, TextForm, UnfinishedId};

/// This much is stored without waiting for a reply, so that a large message is not in memory twice.
const MAX_UNSAVED_BYTES: usize = 256 << 10;

/// Some traffic never gets a reply. Its bytes are stored after this much quiet.
const QUIET_TIME: Duration = Duration::from_millis(500);

/// On a line that is never quiet, they are stored this often.
const MAX_UNSAVED_TIME: Duration = Duration::from_secs(10);

pub(super) struct RawCapture {
    id: UnfinishedId,
    unsaved: Vec<u8>,
    saved_bytes: usize,
    /// When the first and the last of the unsaved bytes came.
    arrived: (Duration, Duration),
}

impl RawCapture {
    pub(super) fn new(direction: Direction) -> Self {
        let id = UnfinishedId { direction, form: TextForm::Raw, number: 0 };
        Self { id, unsaved: Vec::new(), saved_bytes: 0, arrived: Default::default() }
    }

    /// Returns an entry if it is time to store the bytes.
    pub(super) fn add(&mut self, bytes: &[u8], now: Duration) -> Option<Entry> {
        self.arrived = (if self.unsaved.is_empty() { now } else { self.arrived.0 }, now);
        self.unsaved.extend_from_slice(bytes);
        (self.unsaved.len() >= MAX_UNSAVED_BYTES).then(|| self.save())?
    }

    /// When to store the bytes even if no reply comes.
    pub(super) fn deadline(&self) -> Option<Duration> {
        let (first, last) = self.arrived;
        (!self.unsaved.is_empty()).then(|| (last + QUIET_TIME).min(first + MAX_UNSAVED_TIME))
    }

    /// The entry that stores whatever is not stored yet.
    pub(super) fn save(&mut self) -> Option<Entry> {
        let text = std::mem::take(&mut self.unsaved);
        self.saved_bytes += text.len();
        (!text.is_empty()).then_some(Entry::SaveUnfinished { message: self.id, text })
    }

    /// Forgets the bytes, because the decoder has put them all into entries.
    pub(super) fn release(&mut self) -> Option<Entry> {
        self.unsaved = Vec::new();
        let message = self.id;
        (std::mem::take(&mut self.saved_bytes) > 0).then(|| {
            // If this commit fails, the stored bytes stay, and later ones must not drop them.
            self.id.number += 1;
            Entry::DropUnfinished { message }
        })
    }

    pub(super) fn len(&self) -> usize {
        self.saved_bytes + self.unsaved.len()
    }

    pub(super) fn buffered(&self) -> usize {
        self.unsaved.len()
    }
}
