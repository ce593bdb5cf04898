//! Moves an embedded store into PostgreSQL, and sets up the role that runs it there.

use labtap_protocols::audit::{Draft, EventCode};

use crate::database::engines::SCHEMA;
use crate::database::engines::postgres::{Postgres, ensure_partition};
use crate::database::{Database, IfAbsent, OwnedValue, Sql, Value};
use crate::error::Error;
use crate::handle::Store;
use crate::handle::actor::{Actor, Job};
use crate::proof::VerifyReport;

const CHUNK_BYTES: usize = 4 << 20;

impl Store {
    /// Copies every table in one transaction, and verifies the copy. The embedded database is not
    /// changed. `progress` gets the number of events copied so far, and the total.
    pub fn move_to(
        mut self,
        url: &str,
        actor: &Actor,
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<VerifyReport, Error> {
        if !self.database.try_lead()? {
            return Err(Error::StoreRunning);
        }
        let target: Box<dyn Database> = Box::new(Postgres::open(url, IfAbsent::Create)?);
        let events = self.database.write(|from| {
            target.write(|to| {
                to.lock("streams")?;
                if to.exists("SELECT 1 FROM streams", &[])? {
                    return Err(Error::DatabaseNotEmpty);
                }
                let total = from.number("SELECT sum(seq) FROM streams", &[])?;
                let mut month = 0;
                while let Some(time) = first_received(from, month)? {
                    month = ensure_partition(to, time)?;
                }
                for table in
                    SCHEMA.split("CREATE TABLE ").skip(1).filter_map(|rest| rest.split(' ').next())
                {
                    copy(from, to, table, &mut |rows| {
                        if table == "events" {
                            progress(rows, total.cast_unsigned());
                        }
                    })?;
                }
                to.execute("ANALYZE events, marks", &[]).map(|_| total)
            })
        })?;
        self.database = target;
        let verified = self.verify(&[], progress)?;
        let moved = Draft::new(EventCode::IMPORT_JOB_FINISHED)
            .because("the store was moved from SQLite to PostgreSQL")
            .with("job_name", Job::Move.as_str())
            .with("record_count", events);
        self.record(&actor.in_job(Job::Move), ("store", "database"), moved).map(|()| verified)
    }
}

fn first_received(from: &mut dyn Sql, since: i64) -> Result<Option<i64>, Error> {
    from.one("SELECT min(received) FROM events WHERE received >= ?1", &[since.into()], |row| {
        Ok(row.integer(0).ok())
    })
    .map(Option::flatten)
}

fn copy(
    from: &mut dyn Sql,
    to: &mut dyn Sql,
    table: &str,
    progress: &mut dyn FnMut(u64),
) -> Result<(), Error> {
    let columns = from.all("SELECT name FROM pragma_table_info(?1)", &[table.into()], |row| {
        Ok(row.text(0)?.to_owned())
    })?;
    let columns = columns.join(", ");
    let mut waiting = Vec::<OwnedValue>::new();
    let mut bytes = 0;
    let mut rows = 0;
    let mut flush = |waiting: &mut Vec<OwnedValue>| {
        to.insert_all(table, &columns, &waiting.iter().map(Into::into).collect::<Vec<_>>())?;
        waiting.clear();
        Ok(())
    };
    from.each(&format!("SELECT {columns} FROM {table}"), &[], &mut |row| {
        let size =
            |value: &Value<'_>| 64 + if let Value::Bytes(bytes) = value { bytes.len() } else { 0 };
        waiting.extend(row.0.iter().copied().map(OwnedValue::from));
        bytes += row.0.iter().map(size).sum::<usize>();
        rows += 1;
        if bytes >= CHUNK_BYTES {
            bytes = 0;
            progress(rows);
            flush(&mut waiting)?;
        }
        Ok(())
    })?;
    flush(&mut waiting)
}

/// The runtime role's rights in addition to SELECT. None of them lets it change an event.
const GRANTS: [(&str, &str); 3] = [
    ("INSERT", "events, marks, payloads, forks, checkpoints, archives, archived"),
    ("INSERT, UPDATE", "streams, holds, tokens, accounts, invitations, agents, anomalies"),
    ("INSERT, UPDATE, DELETE", "sessions, closed, cursors, notes"),
];

impl Store {
    /// Lets an existing PostgreSQL role run the store, with no right to change or remove an event.
    pub fn grant_runtime_role(&self, role: &str) -> Result<(), Error> {
        let role = format!("\"{}\"", role.replace('"', "\"\""));
        self.database.write(|sql| {
            sql.execute(&format!("GRANT SELECT ON labtap_format TO {role}"), &[])?;
            sql.execute(&format!("GRANT EXECUTE ON FUNCTION labtap_partition TO {role}"), &[])?;
            GRANTS.iter().try_for_each(|(rights, tables)| {
                sql.execute(&format!("GRANT SELECT, {rights} ON {tables} TO {role}"), &[]).map(drop)
            })
        })
    }
}
