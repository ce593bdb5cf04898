//! Checks a batch of events against its chain, and stores all of it or none.

use labtap_protocols::audit::{
    ChainError, ChainLink, Draft, EventCode, Hash, Head, without_newline,
};
use labtap_protocols::delivery::receipt::{CommonEvent, Conflict, ConflictKind, Receipt};

use crate::database::streams::{CheckedLine, Stream};
use crate::database::{Sql, params};
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::Actor;

/// The result of delivering a batch.
#[derive(Debug, PartialEq)]
pub enum IngestOutcome {
    Stored(Receipt),
    Conflict(Conflict),
    /// The stream belongs to another agent.
    WrongOwner,
    /// The body is not consecutive lines of one stream.
    Malformed(String),
}

struct IncomingBatch<'a> {
    /// The head that the first line claims to follow.
    before: Head,
    /// The lines before the first break in the chain. A break is a line whose `prev` is not the
    /// hash of the previous line.
    lines: Vec<CheckedLine<'a>>,
    /// The hash of the line at that break, if there is one.
    unchained: Option<Hash>,
}

impl<'a> IncomingBatch<'a> {
    fn parse(body: &'a [u8]) -> Result<Self, String> {
        let mut batch: Option<Self> = None;
        let lines = body.split_inclusive(|byte| *byte == b'\n').map(without_newline);
        for (bytes, number) in lines.zip(1u64..).filter(|(line, _)| !line.is_empty()) {
            let malformed = |error: ChainError| format!("line {number}: {error}");
            let link = ChainLink::parse(bytes).map_err(malformed)?;
            let batch = batch.get_or_insert(Self {
                before: link.before(),
                lines: Vec::new(),
                unchained: None,
            });
            let hash = Hash::of(bytes);
            match link.follows(batch.lines.last().map_or(&batch.before, |line| &line.head)) {
                Ok(()) => batch.lines.push(CheckedLine::new(
                    bytes,
                    Head { stream: link.stream, seq: link.seq, hash },
                )),
                Err(ChainError::WrongPrev { .. }) => {
                    batch.unchained = Some(hash);
                    break;
                }
                Err(error) => return Err(malformed(error)),
            }
        }
        batch.ok_or_else(|| "the batch is empty".into())
    }
}

impl Store {
    /// Handles the body of a `POST /v1/events`. `agent` is the sender's name.
    pub fn ingest(&self, agent: &str, body: &[u8]) -> Result<IngestOutcome, Error> {
        let batch = match IncomingBatch::parse(body) {
            Ok(batch) => batch,
            Err(problem) => return Ok(IngestOutcome::Malformed(problem)),
        };
        let (reply, added) =
            self.write_stats.time(|| self.database.write(|sql| self.append(sql, agent, &batch)))?;
        if let Some(on_ingest) = &self.on_ingest {
            added.iter().for_each(|line| on_ingest(line.bytes));
        }
        Ok(reply)
    }

    fn append<'a>(
        &self,
        sql: &mut dyn Sql,
        agent: &str,
        batch: &'a IncomingBatch<'a>,
    ) -> Result<(IngestOutcome, &'a [CheckedLine<'a>]), Error> {
        let IncomingBatch { before, lines, unchained } = batch;
        sql.lock(&before.stream.to_string())?;
        let stream = Stream::find(sql, before.stream)?;
        let head = stream.as_ref().map_or(Head::empty(before.stream), |stream| stream.head);
        if stream.as_ref().is_some_and(|stream| stream.owner != agent) {
            return Ok((IngestOutcome::WrongOwner, &[]));
        } else if before.seq > head.seq {
            let store = Receipt { head, common: None };
            return Ok((
                IngestOutcome::Conflict(Conflict { error: ConflictKind::Gap, store }),
                &[],
            ));
        }

        let (known, new) = lines.split_at(lines.partition_point(|line| line.head.seq <= head.seq));
        let stored = match (&stream, known.last()) {
            (Some(stream), Some(last)) => stream.hashes(sql, before.seq.next(), last.head.seq)?,
            _ => Vec::new(),
        };
        let agreed =
            known.iter().zip(&stored).take_while(|(line, hash)| line.head.hash == **hash).count();
        let common = known[..agreed]
            .last()
            .map(|line| CommonEvent { seq: line.head.seq, hash: line.head.hash });
        let continues_chain =
            if known.is_empty() { *before == head } else { agreed == known.len() };
        if let Some(offered) =
            if continues_chain { *unchained } else { Some(lines[agreed].head.hash) }
        {
            self.record_fork(sql, agent, head, offered, before.seq.0 + agreed as u64 + 1)?;
            let store = Receipt { head, common };
            return Ok((
                IngestOutcome::Conflict(Conflict { error: ConflictKind::Fork, store }),
                &[],
            ));
        }

        let mut stream = stream.map_or_else(|| Stream::create(sql, before.stream, agent), Ok)?;
        stream.append(sql, new)?;
        let common = common.filter(|common| new.is_empty() && common.seq < head.seq);
        Ok((IngestOutcome::Stored(Receipt { head: stream.head, common }), new))
    }

    fn record_fork(
        &self,
        sql: &mut dyn Sql,
        agent: &str,
        head: Head,
        offered: Hash,
        from_seq: u64,
    ) -> Result<(), Error> {
        let stream = head.stream.to_string();
        let insert = "INSERT INTO forks (stream, hash) VALUES (?1, ?2) ON CONFLICT DO NOTHING";
        if sql.execute(insert, params![&stream, &offered])? == 0 {
            return Ok(());
        }
        tracing::warn!("agent \"{agent}\" sent a batch that disagrees with stream {stream}");
        let draft = Draft::new(EventCode::AUDIT_FORK_DETECTED)
            .because("a batch disagreed with the stored chain: a cloned PC, a restored disk or tampering")
            .with("agent", agent)
            .with("from_seq", from_seq)
            .with("offered_hash", offered.to_string())
            .with("head_seq", head.seq.0)
            .with("head_hash", head.hash.to_string());
        self.own_stream.record(sql, &Actor::SYSTEM, ("stream", &stream), draft)
    }
}
