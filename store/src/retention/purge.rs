//! Removes the lines of events that are archived, expired and under no legal hold. Their positions
//! and hashes stay.

use labtap_protocols::audit::{ChainLink, Draft, EventCode, Hash, Placeholder, PurgeDigest};
use uuid::Uuid;

use super::{Coverage, EventKey};
use crate::database::search_terms::{DERIVED_COLUMNS, SearchData};
use crate::database::{Sql, params};
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;
use crate::proof::{Manifest, Signer};

/// A step blocks the store's other writers, so it purges at most this many events.
const MAX_EVENTS: i64 = 2000;

struct PurgeRequest<'a> {
    actor: &'a Actor,
    approved_by: &'a str,
    change_ticket: &'a str,
    signer: Signer,
}

impl Store {
    /// Returns how many events it purged.
    pub fn purge(
        &self,
        actor: &Actor,
        approved_by: &str,
        change_ticket: &str,
    ) -> Result<u64, Error> {
        for (name, value) in [("approved_by", approved_by), ("change_ticket", change_ticket)] {
            labtap_common::settings::Name::<128>::try_from(value.to_owned())
                .map_err(|problem| Error::parameter(name, problem))?;
        }
        let request = PurgeRequest { actor, approved_by, change_ticket, signer: self.signer()? };
        let keys = self.trusted_keys(&[])?;
        let mut purged = 0;
        let select = "SELECT id, manifest FROM archives WHERE EXISTS (SELECT 1 FROM archived a JOIN events e
            ON e.stream = a.stream AND e.seq = a.seq WHERE a.archive = archives.id AND e.purged_by IS NULL) ORDER BY id";
        let archives = self.database.read(|sql| {
            sql.all(select, &[], |row| Ok((row.text(0)?.to_owned(), row.bytes(1)?.to_vec())))
        })?;
        for (id, manifest) in archives {
            // Purge only if the archive still exists and is intact.
            Manifest::check_archive(
                &manifest,
                &self.archive_folder()?.join(format!("{id}.manifest")),
                &keys,
            )?;
            let mut after = EventKey::default();
            while let count @ 1.. =
                self.write_audited(|sql| self.purge_step(sql, &request, &id, &mut after))?
            {
                purged += count;
            }
        }
        let orphans = "DELETE FROM payloads WHERE sha256 IN (SELECT payload FROM events WHERE purged_by IS NOT NULL
            EXCEPT SELECT payload FROM events WHERE purged_by IS NULL)";
        if self.database.read(|sql| {
            Ok(sql.exists("SELECT 1 FROM payloads", &[])?
                && sql.exists("SELECT 1 FROM archives", &[])?)
        })? {
            self.database.write(|sql| sql.execute(orphans, &[]))?;
        }
        Ok(purged)
    }

    fn purge_step(
        &self,
        sql: &mut dyn Sql,
        request: &PurgeRequest<'_>,
        archive: &str,
        after: &mut EventKey,
    ) -> Result<u64, Error> {
        let mut expired = self.expired(sql)?;
        let select = format!(
            "SELECT a.stream, a.seq, e.hash, e.line, e.time, e.log_table FROM archived a CROSS JOIN events e{}
             WHERE {} AND a.archive = {} AND (a.stream, a.seq) > ({}) AND e.stream = a.stream AND e.seq = a.seq
             ORDER BY a.stream, a.seq LIMIT {MAX_EVENTS}",
            sql.index_hint("events_in_order"),
            expired.condition,
            expired.sql_params.bind(archive),
            [after.stream, after.seq].map(|part| expired.sql_params.bind(part)).join(", ")
        );
        let purged_by = Uuid::now_v7();
        let mut digest = PurgeDigest::default();
        let mut coverage = Coverage::default();
        let mut rows = Vec::new();
        sql.each(&select, &expired.sql_params.values(), &mut |row| {
            let hash = row.hash(2)?;
            let line = row.bytes(3)?;
            let time = row.integer(4)?;
            *after = EventKey { stream: row.integer(0)?, seq: row.integer(1)? };
            let link = ChainLink::parse(line).ok().filter(|_| Hash::of(line) == hash);
            let link = link.ok_or_else(|| {
                Error::Tampered(
                    "an archived event was altered\n  help: run `labtap store verify`".into(),
                )
            })?;
            digest.add(&Placeholder {
                stream: link.stream,
                seq: link.seq,
                after: link.prev,
                hash,
                purged_by,
            });
            coverage.add(time, row.text(5)?);
            let terms: Vec<_> = SearchData::of(line)
                .terms
                .into_iter()
                .map(|(kind, value)| (kind, value.into_owned()))
                .collect();
            rows.push((*after, time, terms));
            Ok(())
        })?;
        if rows.is_empty() {
            return Ok(0);
        }
        let cleared: Vec<_> =
            DERIVED_COLUMNS.split(", ").skip(1).map(|column| format!("{column} = NULL")).collect();
        let update = format!(
            "UPDATE events SET purged_by = ?3, line = NULL, {} WHERE stream = ?1 AND seq = ?2",
            cleared.join(", ")
        );
        let delete_term = "DELETE FROM marks WHERE kind = ?1 AND value = ?2 AND time = ?3 AND stream = ?4 AND seq = ?5";
        for (EventKey { stream, seq }, time, terms) in rows {
            sql.execute(&update, params![stream, seq, &purged_by.to_string()])?;
            terms.iter().try_for_each(|(kind, value)| {
                sql.execute(delete_term, params![*kind as i64, value, time, stream, seq]).map(drop)
            })?;
        }
        let executed = Draft::new(EventCode::AUDIT_PURGE_EXECUTED)
            .because(request.change_ticket)
            .with("archive_id", archive)
            .with("policy_name", expired.policy_name)
            .with("approved_by", request.approved_by)
            .with("change_ticket", request.change_ticket)
            .with("purge_id", purged_by.to_string())
            .with("record_count", digest.record_count)
            .with("digest", digest.digest.to_string())
            .with("signature", request.signer.sign(digest.statement().as_bytes()));
        self.own_stream
            .record(sql, request.actor, ("archive", archive), coverage.add_to_event(executed))
            .map(|()| digest.record_count)
    }
}
