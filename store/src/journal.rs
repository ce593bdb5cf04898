//! The store's own chained stream.

use jiff::Timestamp;
use labtap_protocols::audit::{Draft, Event, Host, Scope, StreamId};
use uuid::Uuid;

use crate::Error;
use crate::database::Sql;
use crate::streams::{Line, Stream};

/// No token can have this name, so no agent can write to the stream.
const OWNER: &str = "";

pub(crate) struct Journal {
    host: Host,
    session_id: String,
}

impl Journal {
    pub(crate) fn new(host: Host) -> Self {
        Self { host, session_id: Uuid::now_v7().to_string() }
    }

    /// Adds an event about an entity, given as its type and id, in the caller's transaction.
    pub(crate) fn record(
        &self,
        sql: &mut dyn Sql,
        entity: (&str, &str),
        draft: &Draft,
    ) -> Result<(), Error> {
        let mut stream = match Stream::owned_by(sql, OWNER)? {
            Some(stream) => stream,
            None => Stream::create(sql, StreamId(Uuid::new_v4()), OWNER)?,
        };
        let scope = Scope {
            entity_type: entity.0.into(),
            entity_id: entity.1.into(),
            session_id: self.session_id.clone(),
            ..Scope::default()
        };
        let mut head = stream.head;
        let event = Event {
            id: Uuid::now_v7(),
            time: Timestamp::now(),
            host: &self.host,
            scope: &scope,
            draft,
        };
        let line = event.seal(&mut head);
        stream.append(sql, &[Line::new(&line, head)])
    }
}
