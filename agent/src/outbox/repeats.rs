//! Remembers recent messages, so that a repeated message can name its first event.
//!
//! They are kept in memory, up to a limit. An index on disk would have a random key, and would make
//! each commit slower as the outbox grows.

use std::collections::HashMap;

use labtap_protocols::audit::{Draft, Hash};
use rusqlite::Connection;
use uuid::Uuid;

use crate::Error;

/// At least this many of the latest messages are remembered, and at most twice as many.
const WINDOW: usize = 25_000;

/// A message's key and the id of its first event, as the outbox stores them.
pub(super) type FirstEvent = [u8; 24];

type MessageKey = [u8; 8];

#[derive(Default)]
pub(super) struct Repeats {
    recent: HashMap<MessageKey, Uuid>,
    older: HashMap<MessageKey, Uuid>,
    /// The messages of the transaction that is not yet committed.
    pending: HashMap<MessageKey, Uuid>,
}

impl Repeats {
    pub(super) fn load(connection: &Connection) -> Result<Self, Error> {
        let mut select = connection.prepare(
            "SELECT original FROM events
             WHERE position > (SELECT max(position) FROM events) - ?1 AND length(original) = 24",
        )?;
        let mut repeats = Self::default();
        for original in select.query_map([WINDOW], |row| row.get::<_, FirstEvent>(0))? {
            let original = original?;
            repeats.older.extend(
                original
                    .first_chunk()
                    .copied()
                    .zip(original.last_chunk().copied().map(Uuid::from_bytes)),
            );
        }
        Ok(repeats)
    }

    /// Remembers the message of the event `id`. If this link sent the same message before, sets
    /// `repeat_of` in the draft.
    pub(super) fn mark(&mut self, entity: &str, draft: &mut Draft, id: Uuid) -> Option<FirstEvent> {
        let named =
            [&draft.fingerprint?.0, draft.code.name().as_bytes(), b" ", entity.as_bytes()].concat();
        let key: MessageKey = *Hash::of(&named).0.first_chunk()?;
        let earlier = [&self.pending, &self.recent, &self.older]
            .into_iter()
            .find_map(|known| known.get(&key))
            .copied();
        draft.context.set("repeat_of", earlier.map(|earlier| earlier.to_string()));
        let first = earlier.unwrap_or(id);
        self.pending.insert(key, first);
        [&key[..], first.as_bytes()].concat().try_into().ok()
    }

    pub(super) fn confirm(&mut self) {
        for (key, id) in self.pending.drain() {
            if self.recent.len() >= WINDOW {
                std::mem::swap(&mut self.recent, &mut self.older);
                self.recent.clear();
            }
            self.recent.insert(key, id);
        }
    }

    pub(super) fn undo(&mut self) {
        self.pending.clear();
    }
}
