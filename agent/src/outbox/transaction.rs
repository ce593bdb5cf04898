//! Writes entries and notes inside one transaction.

use labtap_protocols::audit::{Direction, Draft, Event, Head, Payload, Scope};
use labtap_protocols::instrument::session::{Entry, TextForm};
use rusqlite::{Connection, params};
use uuid::Uuid;

use super::custody::PayloadCustody;
use super::payloads::PayloadRow;
use super::repeats::Repeats;
use super::{OutboxPolicy, Submission};
use crate::Error;
use crate::config::PayloadPolicy;

/// A transaction, with the head of the chain as it is inside that transaction.
pub(super) struct WriteTransaction<'a> {
    pub(super) sql: &'a Connection,
    pub(super) head: Head,
    pub(super) tick: u64,
    pub(super) last_payload_id: u64,
    pub(super) policy: &'a OutboxPolicy,
    pub(super) repeats: &'a mut Repeats,
}

impl WriteTransaction<'_> {
    pub(super) fn submit(&mut self, submission: &mut Submission) -> Result<(), Error> {
        let Submission { scope, time, entries, custody, notes } = submission;
        let mut last_payload = None;
        for entry in entries {
            match entry {
                Entry::Event(draft) => {
                    let payload = match (&draft.payload, last_payload) {
                        (Some(payload), Some((sha256, id))) if payload.sha256() == sha256 => {
                            Some(id)
                        }
                        (Some(payload), _) => self.keep_payload(
                            payload,
                            PayloadCustody::new(*custody, draft, self.policy.payloads),
                        )?,
                        (None, _) => None,
                    };
                    // Verdicts may come between the events of a batch, which share one payload.
                    last_payload =
                        draft.payload.as_ref().map(Payload::sha256).zip(payload).or(last_payload);
                    let id = draft.id.unwrap_or_else(Uuid::now_v7);
                    let original = self.repeats.mark(&scope.entity_id, draft, id);
                    let scope = draft.scope.as_ref().unwrap_or(scope);
                    let line = Event {
                        id,
                        time: draft.time.unwrap_or(*time),
                        host: &self.policy.host,
                        scope,
                        draft,
                    }
                    .seal(&mut self.head);
                    self.sql
                        .prepare_cached("INSERT INTO events (tick, hash, original, payload, line) VALUES (?1, ?2, ?3, ?4, ?5)")?
                        .execute(params![self.tick, self.head.hash.0, original, payload, line])?;
                }
                Entry::SaveUnfinished { message, text } => {
                    // With `payloads = "none"`, the row records only that a message was unfinished.
                    let text =
                        if self.policy.payloads == PayloadPolicy::None { &[] } else { &text[..] };
                    let link = serde_json::json!(scope).to_string();
                    self.sql
                        .prepare_cached("INSERT INTO held (session, outbound, number, is_raw, scope, text) VALUES (?1, ?2, ?3, ?4, ?5, ?6)")?
                        .execute(params![scope.session_id, message.direction == Direction::Outbound, message.number, message.form == TextForm::Raw, link, text])?;
                }
                Entry::DropUnfinished { message } => {
                    self.sql
                        .prepare_cached(
                            "DELETE FROM held WHERE session = ?1 AND outbound = ?2 AND number = ?3 AND is_raw = ?4",
                        )?
                        .execute(params![
                            scope.session_id,
                            message.direction == Direction::Outbound,
                            message.number, message.form == TextForm::Raw])?;
                }
            }
        }
        notes.iter().try_for_each(|(key, value)| self.note(key, value.as_deref()))
    }

    /// Makes the line that opens a new stream.
    pub(super) fn first_line(&self, mut start: Head, scope: &Scope, draft: &Draft) -> Vec<u8> {
        Event {
            id: Uuid::now_v7(),
            time: jiff::Timestamp::now(),
            host: &self.policy.host,
            scope,
            draft,
        }
        .seal(&mut start)
    }

    pub(super) fn note(&self, key: &str, value: Option<&str>) -> Result<(), Error> {
        match value {
            Some(value) => self
                .sql
                .prepare_cached("INSERT OR REPLACE INTO notes VALUES (?1, ?2)")?
                .execute([key, value])?,
            None => self.sql.prepare_cached("DELETE FROM notes WHERE key = ?1")?.execute([key])?,
        };
        Ok(())
    }

    pub(super) fn save_cursor(&self, destination: &str, head: Head) -> Result<(), Error> {
        let mut save =
            self.sql.prepare_cached("INSERT OR REPLACE INTO cursors VALUES (?1, ?2, ?3, ?4)")?;
        save.execute(params![destination, head.stream.to_string(), head.seq.0, head.hash.0])?;
        Ok(())
    }

    /// Marks the payloads that were waiting to be forwarded as only copies that stay here.
    pub(super) fn cancel_forwarding(&self) -> Result<(), Error> {
        let change = [PayloadCustody::OnlyCopy as u8, PayloadCustody::OnlyCopyUntilForwarded as u8];
        self.sql.execute(
            "UPDATE payloads SET only_copy = ?1
             WHERE id IN (SELECT id FROM payloads_in_order WHERE only_copy = ?2)",
            change,
        )?;
        self.sql
            .execute("UPDATE listed_payloads SET only_copy = ?1 WHERE only_copy = ?2", change)?;
        Ok(())
    }

    fn keep_payload(
        &mut self,
        payload: &Payload,
        custody: PayloadCustody,
    ) -> Result<Option<u64>, Error> {
        if self.policy.payloads == PayloadPolicy::None {
            return Ok(None);
        }
        self.last_payload_id += 1;
        let row = PayloadRow {
            id: self.last_payload_id,
            tick: self.tick,
            only_copy: custody as u8,
            sha256: payload.sha256(),
            bytes: payload.bytes(),
        };
        row.insert(self.sql).map(|()| Some(row.id))
    }
}
