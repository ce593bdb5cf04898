//! SQLite, the embedded engine.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use labtap_common::{files, lock};
use rusqlite::types::{Assign, ValueRef};
use rusqlite::{Connection, OpenFlags, ToSql, TransactionBehavior, params_from_iter};

use super::{MAX_IDLE_CONNECTIONS, SCHEMA};
use crate::database::{Database, IfAbsent, Row, Sql, TransactionMode, Value};
use crate::error::Error;

/// Step N takes the format from version N to N + 1.
const MIGRATIONS: &[&[&str]] = &[&[SCHEMA, include_str!("sqlite.sql")]];

pub(crate) struct Sqlite {
    path: PathBuf,
    writer: Mutex<Connection>,
    readers: Mutex<Vec<Connection>>,
    /// The file whose lock makes this process the leader.
    leader_lock: Mutex<Option<File>>,
}

impl Sqlite {
    pub(crate) fn open(data_dir: &Path, if_absent: IfAbsent) -> Result<Self, Error> {
        let path = data_dir.join("store.db");
        let failed = |error| Error::File { path: path.clone(), error };
        if !path.try_exists().map_err(failed)? {
            if if_absent == IfAbsent::Fail {
                return Err(Error::NoStore(data_dir.display().to_string()));
            }
            // Create the file ourselves, because SQLite gives its journal files the same
            // permissions as the database.
            files::ensure_folder(data_dir)
                .and_then(|()| files::ensure_file(&path))
                .map_err(failed)?;
        }
        let mut writer = connect(&path)?;
        migrate(&mut writer)?;
        // A batch changes one index page for each patient, so a few large WAL checkpoints cost less
        // than many small ones.
        writer.execute_batch(
            "PRAGMA cache_size = -65536; PRAGMA wal_autocheckpoint = 12000; PRAGMA secure_delete = ON",
        )?;
        Ok(Self {
            path,
            writer: writer.into(),
            readers: Mutex::default(),
            leader_lock: Mutex::default(),
        })
    }
}

impl Database for Sqlite {
    fn transact(
        &self,
        access: TransactionMode,
        work: &mut dyn FnMut(&mut dyn Sql) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut run = |connection: &mut Connection, behavior| {
            let mut transaction = connection.transaction_with_behavior(behavior)?;
            work(&mut transaction)?;
            Ok(transaction.commit()?)
        };
        if access == TransactionMode::Write {
            return run(&mut lock(&self.writer), TransactionBehavior::Immediate);
        }
        let readers = || lock(&self.readers);
        let idle = readers().pop();
        let mut reader = idle.map_or_else(|| connect(&self.path), Ok)?;
        run(&mut reader, TransactionBehavior::Deferred)?;
        let mut idle = readers();
        if idle.len() < MAX_IDLE_CONNECTIONS {
            idle.push(reader);
        }
        Ok(())
    }

    fn try_lead(&self) -> Result<bool, Error> {
        let mut leader_lock = lock(&self.leader_lock);
        let path = self.path.with_extension("lock");
        if leader_lock.is_none() {
            let file =
                files::ensure_file(&path).and_then(|()| File::options().write(true).open(&path));
            let file = file.map_err(Error::file(&path))?;
            match file.try_lock() {
                Ok(()) => *leader_lock = Some(file),
                Err(TryLockError::WouldBlock) => {}
                Err(TryLockError::Error(error)) => return Err(Error::file(&path)(error)),
            }
        }
        Ok(leader_lock.is_some())
    }
}

impl Sql for rusqlite::Transaction<'_> {
    fn execute(&mut self, sql: &str, params: &[Value<'_>]) -> Result<usize, Error> {
        Ok(self.prepare_cached(sql)?.execute(params_from_iter(params))?)
    }

    fn insert_all(
        &mut self,
        table: &str,
        columns: &str,
        values: &[Value<'_>],
    ) -> Result<(), Error> {
        // With OR FAIL, SQLite needs no statement journal for each row. A failure ends the whole
        // transaction anyway.
        let insert =
            crate::database::insert(table, columns).replacen("INSERT", "INSERT OR FAIL", 1);
        let mut insert = self.prepare_cached(&insert)?;
        let mut rows = values.chunks(insert.parameter_count());
        Ok(rows.try_for_each(|row| insert.execute(params_from_iter(row)).map(drop))?)
    }

    fn each(
        &mut self,
        sql: &str,
        params: &[Value<'_>],
        each: &mut dyn FnMut(Row<'_>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut statement = self.prepare_cached(sql)?;
        let columns = statement.column_count();
        let mut rows = statement.query(params_from_iter(params))?;
        while let Some(row) = rows.next()? {
            let values = (0..columns).map(|column| row.get_ref(column).map(value));
            each(Row(&values.collect::<Result<Vec<_>, _>>()?))?;
        }
        Ok(())
    }

    fn index_hint(&self, index: &str) -> String {
        format!(" INDEXED BY {index}")
    }
}

fn value(value: ValueRef<'_>) -> Value<'_> {
    match value {
        ValueRef::Integer(number) => Value::Integer(number),
        ValueRef::Text(text) => str::from_utf8(text).map_or(Value::Bytes(text), Value::Text),
        ValueRef::Blob(bytes) => Value::Bytes(bytes),
        ValueRef::Null => Value::Null,
        // The store never writes a real number. Do not return null, or `verify` would take an
        // edited value for a missing one.
        ValueRef::Real(_) => Value::Bytes(&[]),
    }
}

impl ToSql for Value<'_> {
    fn to_sql(&self, parameter: Assign<'_>) -> rusqlite::Result<()> {
        let value = match *self {
            Self::Null => ValueRef::Null,
            Self::Integer(number) => ValueRef::Integer(number),
            Self::Text(text) => ValueRef::Text(text.as_bytes()),
            Self::Bytes(bytes) => ValueRef::Blob(bytes),
        };
        value.to_sql(parameter)
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Database(error.to_string())
    }
}

fn connect(path: &Path) -> Result<Connection, Error> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    connection.busy_timeout(Duration::from_secs(30))?;
    connection.set_prepared_statement_cache_capacity(64);
    connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864")?;
    Ok(connection)
}

fn migrate(connection: &mut Connection) -> Result<(), Error> {
    let known = MIGRATIONS.len() as i64;
    let version =
        |connection: &Connection| match connection
            .query_row("PRAGMA user_version", [], |row| row.get(0))?
        {
            found if found > known => Err(Error::NewerFormat { what: "the store", found, known }),
            found => Ok(found),
        };
    if version(connection)? == known {
        return Ok(());
    }
    // Retry, because changing the journal mode does not wait for a lock, and two commands may be
    // creating the store at once.
    let mut tries = 0..100;
    while let Err(error) = connection.pragma_update(None, "journal_mode", "WAL") {
        tries
            .next()
            .filter(|_| error.sqlite_error_code() == Some(rusqlite::ErrorCode::DatabaseBusy))
            .ok_or(error)?;
        std::thread::sleep(Duration::from_millis(20));
    }
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let done = usize::try_from(version(&transaction)?).unwrap_or(0);
    MIGRATIONS[done..].concat().into_iter().try_for_each(|step| transaction.execute_batch(step))?;
    transaction.pragma_update(None, "user_version", known)?;
    Ok(transaction.commit()?)
}
