//! The status of the whole installation: agents, forwarding targets and the store's own checks.

use jiff::Timestamp;
use serde::Serialize;

use crate::database::time::timestamp;
use crate::error::Error;
use crate::forwarding;
use crate::forwarding::TargetStatus;
use crate::handle::Store;
use crate::monitoring::agents::AgentStatus;
use crate::proof::ProofStatus;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Fleet {
    pub agents: Vec<AgentStatus>,
    /// The store's own destinations and mirrors.
    pub destinations: Vec<TargetStatus>,
    pub last_checkpoint: Option<Timestamp>,
    pub last_verified: Option<Timestamp>,
    /// The failure that the store's last check of itself found, if any.
    pub proof_failure: Option<String>,
    pub open_anomalies: i64,
}

impl Store {
    pub fn fleet(&self) -> Result<Fleet, Error> {
        self.database.read(|sql| {
            let proof = ProofStatus::read(sql)?;
            Ok(Fleet {
                agents: self.agents(sql, &proof)?,
                destinations: forwarding::statuses(sql)?,
                last_checkpoint: proof.signed_at.map(timestamp),
                last_verified: proof.verified_at.map(timestamp),
                proof_failure: proof.failure().map(Into::into),
                open_anomalies: sql
                    .number("SELECT count(*) FROM anomalies WHERE reviewed IS NULL", &[])?,
            })
        })
    }
}
