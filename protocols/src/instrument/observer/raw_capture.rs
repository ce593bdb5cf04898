//! Keeps one direction's bytes as they came, for as long as the decoder holds any of them.
//!
//! It knows no protocol. So whatever the decoder makes of the bytes, they can be stored before a
//! reply passes. An ordinary message has become an event by then, and nothing is stored twice.

use crate::audit::Direction;
use crate::instrument::session::{Entry, TextForm, UnfinishedId};

/// This much is stored without waiting for a reply, so that a large message is not in memory twice.
const MAX_UNSAVED_BYTES: usize = 256 << 10;

pub(super) struct RawCapture {
    id: UnfinishedId,
    unsaved: Vec<u8>,
    saved_bytes: usize,
}

impl RawCapture {
    pub(super) fn new(direction: Direction) -> Self {
        let id = UnfinishedId { direction, form: TextForm::Raw, number: 0 };
        Self { id, unsaved: Vec::new(), saved_bytes: 0 }
    }

    /// Returns an entry if it is time to store the bytes.
    pub(super) fn add(&mut self, bytes: &[u8]) -> Option<Entry> {
        self.unsaved.extend_from_slice(bytes);
        (self.unsaved.len() >= MAX_UNSAVED_BYTES).then(|| self.save())?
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
