//! How far each of the store's own readers has come. The readers are the anomaly rules and the
//! forwarding targets.
//!
//! A reader has one cursor for each stream. A single counter for the whole store would miss events:
//! when several processes write, a lower number can commit after a higher one.

use labtap_protocols::audit::{Hash, Head, Seq, StreamId};

use super::streams::Stream;
use super::{Sql, params};
use crate::error::Error;

/// The last event of a stream that a reader has processed.
#[derive(Clone, Copy)]
pub(crate) struct Cursor {
    pub(crate) head: Head,
    pub(crate) received: i64,
}

/// The events of one stream that come after a reader's cursor.
pub(crate) struct StreamBacklog {
    pub(crate) stream: Stream,
    pub(crate) after: Seq,
    /// When the first of these events was received.
    pub(crate) since: i64,
}

/// The reader's backlog in each stream that has one, oldest first.
pub(crate) fn backlogs(sql: &mut dyn Sql, reader: &str) -> Result<Vec<StreamBacklog>, Error> {
    let select =
        "SELECT s.number, s.id, s.owner, s.seq, s.hash, coalesce(c.seq, 0), c.hash, c.received,
            (SELECT hash FROM events WHERE stream = s.number AND seq = c.seq),
            (SELECT received FROM events WHERE stream = s.number AND seq = coalesce(c.seq, 0) + 1)
        FROM streams s LEFT JOIN cursors c ON c.reader = ?1 AND c.stream = s.id
        WHERE c.seq IS NULL OR c.seq < s.seq";
    let found = sql.all(select, params![reader], |row| {
        let head = Head { stream: StreamId(row.parsed(1)?), seq: row.seq(3)?, hash: row.hash(4)? };
        let stream = Stream { number: row.integer(0)?, owner: row.text(2)?.into(), head };
        let [cursor_hash, stored_hash]: [Option<Hash>; 2] =
            [6, 8].map(|column| row.hash(column).ok());
        let diverged = row.integer(7).ok().filter(|_| cursor_hash != stored_hash);
        Ok((
            StreamBacklog { stream, after: row.seq(5)?, since: row.integer(9).unwrap_or(0) },
            diverged,
        ))
    })?;
    let mut all = Vec::new();
    for (mut backlog, diverged) in found {
        // The store was restored from a backup, and now has different events at seqs that a mirror
        // already has. Go back to the last event that both have.
        if let Some(received) = diverged {
            let common =
                "SELECT max(seq) FROM events WHERE stream = ?1 AND seq < ?2 AND received <= ?3";
            backlog.after = Seq(sql
                .number(common, params![backlog.stream.number, backlog.after, received])?
                .cast_unsigned());
        }
        all.push(backlog);
    }
    all.sort_by_key(|backlog| (backlog.since, backlog.stream.number));
    Ok(all)
}

pub(crate) fn save(sql: &mut dyn Sql, reader: &str, cursors: &[Cursor]) -> Result<(), Error> {
    let upsert = "INSERT INTO cursors VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT (reader, stream)
        DO UPDATE SET seq = excluded.seq, hash = excluded.hash, received = excluded.received";
    cursors.iter().try_for_each(|Cursor { head, received }| {
        sql.execute(
            upsert,
            params![reader, &head.stream.to_string(), head.seq, &head.hash, *received],
        )
        .map(drop)
    })
}
