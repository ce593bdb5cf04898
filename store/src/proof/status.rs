//! What the store's own checks last found.

use labtap_protocols::audit::{Seq, StreamId};
use serde::{Deserialize, Serialize};

use crate::database::Sql;
use crate::error::Error;

/// The results of the latest checkpoint and verification. They are only for display: no check
/// relies on them.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ProofStatus {
    pub(crate) signed_at: Option<i64>,
    pub(crate) signed: Vec<(StreamId, Seq)>,
    pub(crate) verified_at: Option<i64>,
    pub(super) checkpoint_failure: Option<String>,
    pub(super) verify_failure: Option<String>,
}

impl ProofStatus {
    pub(crate) fn read(sql: &mut dyn Sql) -> Result<Self, Error> {
        sql.note(STATUS_NOTE).map(Option::unwrap_or_default)
    }

    pub(crate) fn failure(&self) -> Option<&str> {
        self.verify_failure.as_deref().or(self.checkpoint_failure.as_deref())
    }
}

/// The note that holds the [`ProofStatus`].
pub(super) const STATUS_NOTE: &str = "proof";
