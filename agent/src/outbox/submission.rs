//! What a source asks the outbox to store.

use std::sync::Arc;

use jiff::Timestamp;
use labtap_protocols::audit::{Draft, Scope};
use labtap_protocols::instrument::session::Entry;

use super::Custody;

/// Things to store in one transaction.
#[derive(Clone, Debug)]
pub(crate) struct Submission {
    pub(crate) scope: Arc<Scope>,
    pub(crate) time: Timestamp,
    pub(crate) entries: Vec<Entry>,
    pub(crate) custody: Custody,
    /// Notes to set. A value of `None` removes the note.
    pub(crate) notes: Vec<(String, Option<String>)>,
}

impl Submission {
    pub(crate) fn new(scope: &Arc<Scope>, entries: Vec<Entry>) -> Self {
        Self {
            scope: scope.clone(),
            time: Timestamp::now(),
            entries,
            custody: Custody::AgentEvent,
            notes: Vec::new(),
        }
    }

    pub(crate) fn event(scope: &Arc<Scope>, draft: Draft) -> Self {
        Self::new(scope, vec![draft.into()])
    }

    pub(crate) fn with_note(mut self, key: impl Into<String>, value: Option<String>) -> Self {
        self.notes.push((key.into(), value));
        self
    }

    pub(super) fn drafts(&self) -> impl Iterator<Item = &Draft> {
        self.entries.iter().filter_map(|entry| match entry {
            Entry::Event(draft) => Some(&**draft),
            _ => None,
        })
    }

    /// Whether it only turns stored unfinished text into an event. That text was acknowledged, so
    /// no sender will repeat it. Such a submission passes the quota, and is retried if it fails.
    pub(super) fn only_ends_unfinished(&self) -> bool {
        let adds_no_message = |entry: &Entry| match entry {
            Entry::Event(draft) => draft.fingerprint.is_none(),
            Entry::SaveUnfinished { .. } => false,
            Entry::DropUnfinished { .. } => true,
        };
        self.entries.iter().all(adds_no_message)
            && self.entries.iter().any(|entry| matches!(entry, Entry::DropUnfinished { .. }))
    }

    /// For traffic that is given up and counted in a gap: the submission that removes its stored
    /// start. That would otherwise take room until the next start.
    pub(crate) fn cleanup(&self) -> Option<Self> {
        let drops =
            self.entries.iter().filter(|entry| matches!(entry, Entry::DropUnfinished { .. }));
        let cleanup = Self::new(&self.scope, drops.cloned().collect());
        // An `answer` link's sender repeats the refused frame, and needs the text before it.
        (self.custody == Custody::Copy && !cleanup.entries.is_empty()).then_some(cleanup)
    }

    /// The bytes of traffic in it.
    pub(super) fn traffic_bytes(&self) -> usize {
        Entry::traffic_bytes(&self.entries)
    }
}
