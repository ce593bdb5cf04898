//! `answer` mode: the agent is the receiver, and sends the ACKs. These links run on a thread that
//! may block on the disk.

use std::sync::Arc;

use labtap_protocols::audit::{Direction, Scope};
use labtap_protocols::instrument::machines;
use labtap_protocols::instrument::session::{Acknowledgement, CommitOutcome, Entry};
use uuid::Uuid;

use super::SourceContext;
use super::instrument::InstrumentLink;
use super::link_monitor::LinkMonitor;
use crate::config::Instrument;
use crate::links::{Connection, SessionSink, drive};
use crate::outbox::{Custody, Outbox, Submission};
use crate::system::task::Task;

pub(super) async fn start(settings: &Instrument, context: &SourceContext) -> Task {
    let instrument = InstrumentLink::new(settings, &context.for_wire()).await;
    let (protocol, dialect) = (settings.protocol(), instrument.dialect.clone());
    let (outbox, monitor) = (context.outbox.clone(), instrument.monitor.clone());
    let serving = instrument.link.clone().run(move |Connection { mut wire, scope, handle }| {
        let mut session = machines::receiver(protocol, dialect.clone(), fastrand::u64(..));
        let sink = OutboxSink { outbox: outbox.clone(), scope, monitor: monitor.clone() };
        async move { drive(&mut *session, &mut wire, handle, sink).await }
    });
    instrument.monitored(Box::pin(serving))
}

struct OutboxSink {
    outbox: Outbox,
    scope: Arc<Scope>,
    monitor: Arc<LinkMonitor>,
}

impl SessionSink for OutboxSink {
    async fn commit(&mut self, mut entries: Vec<Entry>) -> CommitOutcome {
        for entry in &mut entries {
            if let Entry::Event(draft) = entry
                && draft.fingerprint.is_some()
            {
                draft.tx_id = Some(Uuid::now_v7().to_string());
            }
        }
        let summary = self.monitor.summarize(&entries);
        // No LIS has these bytes, so ours is the only copy.
        let outcome = self
            .outbox
            .commit_inline(Submission {
                custody: Custody::OnlyCopy,
                ..Submission::new(&self.scope, entries)
            })
            .await;
        if outcome == CommitOutcome::Stored {
            self.monitor.report(&self.scope, summary);
        }
        outcome
    }

    fn traffic(&mut self, direction: Direction, bytes: &[u8]) {
        self.monitor.traffic(&self.scope, direction, bytes);
    }

    fn replied(&mut self, reply: Acknowledgement) {
        self.monitor.replied(&self.scope, reply);
    }
}
