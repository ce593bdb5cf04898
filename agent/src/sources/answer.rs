//! `answer` mode: the agent is the receiver. These links have a thread that may wait for the disk.

use std::sync::Arc;

use labtap_protocols::audit::{Direction, Scope};
use labtap_protocols::instrument::machines;
use labtap_protocols::instrument::message::{Dialect, Protocol};
use labtap_protocols::instrument::session::{Acknowledgement, CommitOutcome, Entry};
use uuid::Uuid;

use super::link_monitor::Vitals;
use crate::links::{Connection, Link, SessionSink, drive};
use crate::outbox::{Custody, Outbox, Submission};

pub(super) async fn run(
    link: Arc<Link>,
    protocol: Protocol,
    dialect: Arc<Dialect>,
    vitals: Arc<Vitals>,
) {
    let outbox = link.context.outbox.clone();
    link.run(move |Connection { mut wire, scope, handle }| {
        let mut session = machines::receiver(protocol, dialect.clone(), fastrand::u64(..));
        let recorder = Recorder { outbox: outbox.clone(), scope, vitals: vitals.clone() };
        async move { drive(&mut *session, &mut wire, handle, recorder).await }
    })
    .await;
}

struct Recorder {
    outbox: Outbox,
    scope: Arc<Scope>,
    vitals: Arc<Vitals>,
}

impl SessionSink for Recorder {
    async fn commit(&mut self, mut entries: Vec<Entry>) -> CommitOutcome {
        for entry in &mut entries {
            if let Entry::Event(draft) = entry
                && draft.fingerprint.is_some()
            {
                draft.tx_id = Some(Uuid::now_v7().to_string());
            }
        }
        let findings = self.vitals.examine(&entries);
        // No LIS has these bytes.
        let outcome = self
            .outbox
            .commit_inline(Submission {
                custody: Custody::OnlyCopy,
                ..Submission::new(&self.scope, entries)
            })
            .await;
        if outcome == CommitOutcome::Stored {
            self.vitals.report(&self.scope, findings);
        }
        outcome
    }

    fn traffic(&mut self, direction: Direction, bytes: &[u8]) {
        self.vitals.traffic(&self.scope, direction, bytes);
    }

    fn replied(&mut self, reply: Acknowledgement) {
        self.vitals.replied(&self.scope, reply);
    }
}
