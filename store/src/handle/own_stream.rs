//! The store's own chained stream, in which it records what it and its users do.

use jiff::Timestamp;
use labtap_protocols::audit::{Draft, Event, Host, Scope, StreamId};
use uuid::Uuid;

use super::Store;
use super::actor::Actor;
use crate::database::Sql;
use crate::database::streams::{CheckedLine, Stream};
use crate::error::Error;

/// The owner of the store's own stream. No token can have this name, so no agent can write to the
/// stream.
pub(crate) const OWNER: &str = "";

/// What an event is about: its type and id.
pub(crate) type Entity<'a> = (&'a str, &'a str);

pub(crate) struct OwnStream {
    pub(crate) host: Host,
    session_id: String,
}

impl OwnStream {
    pub(crate) fn new(host: Host) -> Self {
        Self { host, session_id: Uuid::now_v7().to_string() }
    }

    /// Adds an event in the caller's transaction.
    pub(crate) fn record(
        &self,
        sql: &mut dyn Sql,
        actor: &Actor,
        entity: Entity<'_>,
        draft: Draft,
    ) -> Result<(), Error> {
        sql.lock("journal")?;
        let mut stream = match Stream::owned_by(sql, OWNER)? {
            Some(stream) => stream,
            None => Stream::create(sql, StreamId(Uuid::new_v4()), OWNER)?,
        };
        let scope = Scope {
            entity_type: entity.0.into(),
            entity_id: entity.1.into(),
            session_id: actor.session_id.clone().unwrap_or_else(|| self.session_id.clone()),
            ip_address: actor.address.clone(),
            ..Scope::default()
        };
        let draft = actor.attribute(draft);
        let mut head = stream.head;
        let id = draft.id.unwrap_or_else(Uuid::now_v7);
        let event =
            Event { id, time: Timestamp::now(), host: &self.host, scope: &scope, draft: &draft };
        let line = event.seal(&mut head);
        stream.append(sql, &[CheckedLine::new(&line, head)])
    }
}

impl Store {
    pub(crate) fn record(
        &self,
        actor: &Actor,
        entity: Entity<'_>,
        draft: Draft,
    ) -> Result<(), Error> {
        self.database.write(|sql| self.own_stream.record(sql, actor, entity, draft))
    }

    /// Runs a change in one transaction with the events that record it. Only one such change runs
    /// at a time, so none reads data that another is changing.
    pub(crate) fn write_audited<T>(
        &self,
        work: impl FnOnce(&mut dyn Sql) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.database.write(|sql| sql.lock("journal").and_then(|()| work(sql)))
    }
}
