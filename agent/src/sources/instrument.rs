//! An instrument's link, in the mode that is configured for it.

use std::sync::Arc;

use labtap_protocols::audit::{PseudonymKey, Scope};
use labtap_protocols::message::{Dialect, Protocol};
use labtap_protocols::session::{Entry, Outcome, Session};
use labtap_protocols::{astm, hl7};
use uuid::Uuid;

use crate::config::{Instrument, Mode};
use crate::health::{Health, LinkHealth};
use crate::links::{Ending, Link, Peer, Sink, Surroundings, drive};
use crate::outbox::{Custody, Outbox, Submission};

pub(crate) const ENTITY_TYPE: &str = "instrument";

/// Binds the instrument's listener, if it has one, and returns the task that serves it.
pub(crate) async fn start(
    instrument: &Instrument,
    key: &PseudonymKey,
    health: &Health,
    surroundings: Surroundings,
) -> impl Future<Output = ()> + use<> {
    let (protocol, mode) = (instrument.protocol, instrument.mode);
    let dialect = Arc::new(instrument.dialect(key.clone()));
    let link = Arc::new(Link {
        entity_type: ENTITY_TYPE,
        entity_id: instrument.id.to_string(),
        serial_number: instrument.serial_number.as_deref().map(Into::into),
        endpoint: instrument.link.clone(),
        health: health.add_link(&instrument.id, protocol.as_str(), mode.as_str(), &instrument.link),
        surroundings,
    });
    let opener = link.prepare().await;
    link.clone().run(opener, move |peer| match mode {
        Mode::Answer => answer(link.clone(), protocol, dialect.clone(), peer),
    })
}

async fn answer(link: Arc<Link>, protocol: Protocol, dialect: Arc<Dialect>, peer: Peer) -> Ending {
    let Peer { mut wire, scope, lifeline } = peer;
    let mut session: Box<dyn Session> = match protocol {
        Protocol::Hl7 => Box::new(hl7::Receiver::new(dialect, fastrand::u64(..))),
        Protocol::Astm => Box::new(astm::Station::host(dialect)),
    };
    let recorder = Recorder { outbox: &link.surroundings.outbox, scope, health: &link.health };
    drive(&mut *session, &mut wire, lifeline, recorder).await
}

struct Recorder<'a> {
    outbox: &'a Outbox,
    scope: Arc<Scope>,
    health: &'a LinkHealth,
}

impl Sink for Recorder<'_> {
    async fn commit(&mut self, mut entries: Vec<Entry>) -> Outcome {
        let mut messages = 0;
        for entry in &mut entries {
            if let Entry::Event(draft) = entry
                && draft.fingerprint.is_some()
            {
                draft.tx_id = Some(Uuid::now_v7().to_string());
                messages += 1;
            }
        }
        // No LIS has these bytes.
        let submission =
            Submission { custody: Custody::OnlyCopy, ..Submission::new(&self.scope, entries) };
        let time = submission.time;
        let outcome = self.outbox.commit(submission).await;
        if outcome == Outcome::Stored && messages > 0 {
            self.health.heard(messages, time);
        }
        outcome
    }
}
