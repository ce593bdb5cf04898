//! Receipts for the latest requests that had an idempotency key. Each is committed with its events.

use std::collections::BTreeMap;

use labtap_protocols::audit::Hash;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::sources::SourceContext;

const PREFIX: &str = "applications\nreceipt ";
const MAX_RECEIPTS: usize = 10_000;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct EmitReceipt {
    pub(super) key: Option<Hash>,
    /// A keyed hash of the request.
    pub(super) digest: String,
    pub(super) first_id: Uuid,
    pub(super) count: usize,
    pub(super) tx_id: Option<String>,
}

impl EmitReceipt {
    pub(super) fn ids(&self) -> impl Iterator<Item = Uuid> + use<> {
        let first = self.first_id.as_u128();
        (0..self.count as u128).map(move |index| Uuid::from_u128(first + index))
    }

    pub(super) fn reply(&self) -> Value {
        json!({ "tx_id": self.tx_id, "ids": self.ids().collect::<Vec<_>>() })
    }
}

/// Keyed by a number that counts up.
pub(super) struct EmitReceipts(BTreeMap<u64, EmitReceipt>);

impl EmitReceipts {
    pub(super) fn load(context: &SourceContext) -> Self {
        Self(
            context
                .outbox
                .read_notes(PREFIX)
                .into_iter()
                .filter_map(|(number, receipt)| Some((number.parse().ok()?, receipt)))
                .collect(),
        )
    }

    pub(super) fn find(&self, like: &EmitReceipt) -> Option<&EmitReceipt> {
        self.0.values().rev().find(|known| known.key == like.key)
    }

    /// The notes that store a new receipt and, if the list is full, remove the oldest.
    pub(super) fn notes_for(
        &self,
        receipt: &EmitReceipt,
    ) -> impl Iterator<Item = (String, Option<String>)> + use<> {
        let oldest = self
            .0
            .keys()
            .next()
            .filter(|_| self.0.len() >= MAX_RECEIPTS)
            .map(|oldest| (*oldest, None));
        [(self.next(), Some(json!(receipt).to_string()))]
            .into_iter()
            .chain(oldest)
            .map(|(number, value)| (format!("{PREFIX}{number}"), value))
    }

    pub(super) fn add(&mut self, receipt: EmitReceipt) {
        if self.0.len() >= MAX_RECEIPTS {
            self.0.pop_first();
        }
        self.0.insert(self.next(), receipt);
    }

    fn next(&self) -> u64 {
        self.0.last_key_value().map_or(0, |(last, _)| last + 1)
    }
}
