//! A checkpoint is a signed list of every stream's head. It is kept both in the database and in a
//! file outside it.

use std::collections::HashMap;
use std::path::PathBuf;

use jiff::Timestamp;
use labtap_common::files;
use labtap_protocols::audit::{Draft, EventCode, Hash, Head, Seq, StreamId, Verifier};
use serde::{Deserialize, Serialize};

use super::signed::open_signed;
use super::verify::{VerifyReport, check_stream};
use crate::database::streams::Stream;
use crate::database::time::now;
use crate::database::{Sql, params};
use crate::error::Error;
use crate::handle::actor::Actor;
use crate::handle::keys::PublicKey;
use crate::handle::{Store, own_stream};
use crate::proof::status::{ProofStatus, STATUS_NOTE};

const FORMAT: &str = "labtap-checkpoint";

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Checkpoint {
    time: Timestamp,
    heads: Vec<Head>,
    /// If set, the reason why earlier checkpoints no longer apply.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    accepted_loss: Option<String>,
}

impl Store {
    /// Checks the events since the last checkpoint, and signs the streams' heads. Returns the new
    /// file, or `None` if there are no new events.
    ///
    /// With `accepted_loss`, it checks each chain from its start, and earlier checkpoints no longer
    /// apply.
    pub fn checkpoint(
        &self,
        actor: &Actor,
        accepted_loss: Option<&str>,
    ) -> Result<Option<PathBuf>, Error> {
        let signer = self.signer()?;
        let folder = self.checkpoint_folder()?;
        let last = self.checkpoint_files()?.pop();
        let number = last
            .as_ref()
            .and_then(|path| name(path).split('-').next()?.parse().ok())
            .map_or(1, |last: u64| last.saturating_add(1));
        let checked = last
            .filter(|_| accepted_loss.is_none())
            .map(|path| read_file(&path, &self.trusted_keys(&[])?))
            .transpose();
        let checked =
            checked.and_then(|last| self.database.read(|sql| check_new_events(sql, last)));
        let Some((heads, events)) =
            self.record_failure(actor, checked, |proof| &mut proof.checkpoint_failure)?
        else {
            return Ok(None);
        };
        let checkpoint = Checkpoint {
            time: Timestamp::now(),
            heads,
            accepted_loss: accepted_loss.map(Into::into),
        };
        let name = format!("{number:08}-{}.checkpoint", checkpoint.time.strftime("%Y%m%dT%H%M%SZ"));
        let path = folder.join(&name);
        let file = signer.document(FORMAT, &checkpoint);
        files::ensure_folder(&folder)
            .and_then(|()| files::write_once(&path, &file))
            .map_err(Error::file(&path))?;
        let created = Draft::new(EventCode::AUDIT_CHECKSUM_CREATED)
            .with("sha256", Hash::of(&file).to_string())
            .with("public_key", signer.public_key().to_string())
            .with("streams", checkpoint.heads.len())
            .with("record_count", events)
            .with("accepts_loss", accepted_loss.map(|_| true));
        self.write_audited(|sql| {
            sql.execute(
                "INSERT INTO checkpoints VALUES (?1, ?2) ON CONFLICT DO NOTHING",
                params![&name, &*file],
            )?;
            let before = ProofStatus::read(sql)?;
            let proof = ProofStatus {
                signed_at: Some(checkpoint.time.as_millisecond()),
                signed: checkpoint.heads.iter().map(|head| (head.stream, head.seq)).collect(),
                checkpoint_failure: None,
                verify_failure: before.verify_failure.filter(|_| accepted_loss.is_none()),
                ..before
            };
            sql.set_note(STATUS_NOTE, &proof)?;
            self.own_stream.record(
                sql,
                actor,
                ("checkpoint", &name),
                Draft { reason: checkpoint.accepted_loss.clone(), ..created },
            )
        })?;
        Ok(Some(path))
    }

    /// Runs the full verification as a background task. Evidence of tampering is recorded as an
    /// event.
    pub(crate) fn verify_and_record(&self) -> Result<(), Error> {
        let verified = self.verify(&[], &mut |_, _| {});
        let failure =
            self.record_failure(&Actor::SYSTEM, verified, |proof| &mut proof.verify_failure).err();
        self.write_audited(|sql| {
            let before = ProofStatus::read(sql)?;
            let verify_failure = before.verify_failure.filter(|_| failure.is_some());
            sql.set_note(
                STATUS_NOTE,
                &ProofStatus { verified_at: Some(now()), verify_failure, ..before },
            )
        })?;
        failure.map_or(Ok(()), Err)
    }

    /// The checkpoint files, oldest first.
    pub(super) fn checkpoint_files(&self) -> Result<Vec<PathBuf>, Error> {
        let Some(folder) = self.checkpoint_folder().ok().filter(|folder| folder.exists()) else {
            return Ok(Vec::new());
        };
        let paths =
            folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut paths: Vec<_> = paths.map_err(Error::file(&folder))?;
        paths.retain(|path| path.extension().is_some_and(|ending| ending == "checkpoint"));
        paths.sort();
        Ok(paths)
    }

    fn checkpoint_folder(&self) -> Result<PathBuf, Error> {
        self.settings
            .checkpoints
            .folder
            .as_deref()
            .map_or_else(|| self.path("checkpoints"), |folder| Ok(folder.into()))
    }

    fn record_failure<T>(
        &self,
        actor: &Actor,
        checked: Result<T, Error>,
        field: fn(&mut ProofStatus) -> &mut Option<String>,
    ) -> Result<T, Error> {
        let Some(error) = checked.as_ref().err().filter(|error| error.is_tampering()) else {
            return checked;
        };
        self.write_audited(|sql| {
            let mut proof = ProofStatus::read(sql)?;
            *field(&mut proof) = Some(error.to_string());
            sql.set_note(STATUS_NOTE, &proof)?;
            let failed = Draft::new(EventCode::AUDIT_CHECKSUM_FAILED).because(error.to_string());
            self.own_stream.record(sql, actor, ("store", "events"), failed)
        })?;
        checked
    }
}

/// Checks the database against each checkpoint, newest first. Checkpoints from before an accepted
/// loss are skipped.
pub(super) fn check_all(
    sql: &mut dyn Sql,
    files: &[PathBuf],
    keys: &[PublicKey],
    verified: &mut VerifyReport,
) -> Result<(), Error> {
    let mut checker = CheckpointChecker::new(sql)?;
    let mut set_aside_before = None;
    let mut untrusted = 0;
    let mut names = sql.all("SELECT name FROM checkpoints ORDER BY name", &[], |row| {
        Ok(row.text(0)?.to_owned())
    })?;
    let on_disk: HashMap<_, _> = files.iter().map(|path| (name(path), path)).collect();
    names.retain(|name| !on_disk.contains_key(name));
    names.extend(files.iter().map(|path| name(path)));
    for name in names.iter().rev() {
        let checkpoint = match on_disk.get(name) {
            Some(path) => read_file(path, keys)?,
            None => {
                let file = sql.one(
                    "SELECT file FROM checkpoints WHERE name = ?1",
                    params![name],
                    |row| row.bytes(0).map(Vec::from),
                )?;
                let (checkpoint, key) = open_signed(
                    &file.unwrap_or_default(),
                    FORMAT,
                    &format!("the database's checkpoint {name}"),
                )?;
                if !keys.contains(&key) {
                    untrusted += 1;
                    continue;
                }
                checkpoint
            }
        };
        if set_aside_before.is_some_and(|time| checkpoint.time <= time) {
            continue;
        }
        checker.check(sql, &checkpoint)?;
        verified.checkpoints += 1;
        verified.last_checkpoint = verified.last_checkpoint.max(Some(checkpoint.time));
        if let Some(reason) = checkpoint.accepted_loss {
            verified.remarks.push(format!(
                "checkpoints before {:.0} were set aside: {reason}",
                checkpoint.time
            ));
            set_aside_before = Some(checkpoint.time);
        }
    }
    if untrusted > 0 {
        verified.remarks.push(format!("{untrusted} checkpoints in the database were ignored, because the key that signed them was not given"));
    }
    if files.is_empty() {
        verified.remarks.push("no checkpoint was found outside the database, so this check cannot detect a chain that was cut short or completely rewritten".into());
    }
    Ok(())
}

/// Checks the events since the `last` checkpoint. Returns the new heads and the number of events
/// checked, or `None` if there is nothing new to sign.
fn check_new_events(
    sql: &mut dyn Sql,
    last: Option<Checkpoint>,
) -> Result<Option<(Vec<Head>, u64)>, Error> {
    let mut checker = CheckpointChecker::new(sql)?;
    let mut verifier = Verifier::default();
    if let Some(last) = &last {
        checker.check(sql, last)?;
    }
    let streams = Stream::all(sql)?;
    let mut new_events = 0;
    for stream in &streams {
        let signed = checker
            .confirmed
            .get(&stream.head.stream)
            .copied()
            .unwrap_or(Head::empty(stream.head.stream));
        if signed != stream.head {
            verifier.resume(signed);
            check_stream(sql, stream, signed, &mut verifier, &mut |_, _| Ok(()))?;
        }
        // The event that recorded the last checkpoint does not count as new.
        new_events += (stream.head.seq.0 - signed.seq.0)
            .saturating_sub((stream.owner == own_stream::OWNER && last.is_some()).into());
    }
    Ok((new_events > 0 || last.is_none())
        .then(|| (streams.iter().map(|stream| stream.head).collect(), verifier.events())))
}

/// Checks that the heads in checkpoints are still in the database.
struct CheckpointChecker {
    streams: HashMap<StreamId, Stream>,
    /// The last head that was confirmed in each stream. An idle stream has the same head in many
    /// checkpoints, and is looked up only once.
    confirmed: HashMap<StreamId, Head>,
}

impl CheckpointChecker {
    fn new(sql: &mut dyn Sql) -> Result<Self, Error> {
        let streams = Stream::all(sql)?.into_iter().map(|stream| (stream.head.stream, stream));
        Ok(Self { streams: streams.collect(), confirmed: HashMap::new() })
    }

    fn check(&mut self, sql: &mut dyn Sql, checkpoint: &Checkpoint) -> Result<(), Error> {
        for head in &checkpoint.heads {
            if self.confirmed.insert(head.stream, *head) == Some(*head) {
                continue;
            }
            let stream = self.streams.get(&head.stream);
            let ends = stream.map_or(Seq(0), |stream| stream.head.seq);
            let finding = match stream
                .filter(|_| head.seq <= ends)
                .map(|stream| stream.hashes(sql, head.seq, head.seq))
                .transpose()?
            {
                Some(hashes) if hashes == [head.hash] => continue,
                Some(_) => format!("the chain up to seq {} was rewritten", head.seq),
                None => format!(
                    "the events from seq {} on are missing; it had reached seq {}",
                    ends.next(),
                    head.seq
                ),
            };
            return Err(Error::Tampered(format!(
                "stream {}: {finding}, by the checkpoint of {:.0}",
                head.stream, checkpoint.time
            )));
        }
        Ok(())
    }
}

fn read_file(path: &std::path::Path, keys: &[PublicKey]) -> Result<Checkpoint, Error> {
    let file = std::fs::read(path).map_err(Error::file(path))?;
    match open_signed(&file, FORMAT, &path.display().to_string())? {
        (checkpoint, key) if keys.contains(&key) => Ok(checkpoint),
        (_, key) => Err(Error::Tampered(format!(
            "{} is signed by another key, {key}\n  help: if that key was this store's, list it in checkpoints.trusted_keys",
            path.display()
        ))),
    }
}

fn name(path: &std::path::Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into()
}
