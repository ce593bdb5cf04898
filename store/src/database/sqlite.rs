//! The embedded engine.

use std::fs::{DirBuilder, OpenOptions};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use rusqlite::types::{Assign, ValueRef};
use rusqlite::{Connection, OpenFlags, ToSql, TransactionBehavior, params_from_iter};

use super::{Access, Database, Row, Sql, Value};
use crate::{Error, IfAbsent};

/// Step N takes the format from version N to N + 1.
const MIGRATIONS: &[&str] = &[include_str!("sqlite.sql")];

const MAX_IDLE_READERS: usize = 4;

pub(crate) struct Sqlite {
    path: PathBuf,
    writer: Mutex<Connection>,
    readers: Mutex<Vec<Connection>>,
}

impl Sqlite {
    pub(crate) fn open(data_dir: &Path, if_absent: IfAbsent) -> Result<Self, Error> {
        let path = data_dir.join("store.db");
        let failed = |error| Error::File { path: path.clone(), error };
        if !path.try_exists().map_err(failed)? {
            if if_absent == IfAbsent::Fail {
                return Err(Error::NoStore(data_dir.into()));
            }
            create_private(data_dir, &path).map_err(failed)?;
        }
        let mut writer = connect(&path)?;
        migrate(&mut writer)?;
        Ok(Self { path, writer: Mutex::new(writer), readers: Mutex::default() })
    }
}

impl Database for Sqlite {
    fn transact(
        &self,
        access: Access,
        work: &mut dyn FnMut(&mut dyn Sql) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut run = |connection: &mut Connection, behavior| {
            let mut transaction = connection.transaction_with_behavior(behavior)?;
            work(&mut transaction)?;
            Ok(transaction.commit()?)
        };
        if access == Access::Write {
            return run(
                &mut self.writer.lock().unwrap_or_else(PoisonError::into_inner),
                TransactionBehavior::Immediate,
            );
        }
        let readers = || self.readers.lock().unwrap_or_else(PoisonError::into_inner);
        let idle = readers().pop();
        let mut reader = idle.map_or_else(|| connect(&self.path), Ok)?;
        run(&mut reader, TransactionBehavior::Deferred)?;
        let mut idle = readers();
        if idle.len() < MAX_IDLE_READERS {
            idle.push(reader);
        }
        Ok(())
    }
}

impl Sql for rusqlite::Transaction<'_> {
    fn execute(&mut self, sql: &str, params: &[Value<'_>]) -> Result<usize, Error> {
        Ok(self.prepare_cached(sql)?.execute(params_from_iter(params))?)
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
}

fn value(value: ValueRef<'_>) -> Value<'_> {
    match value {
        ValueRef::Integer(number) => Value::Integer(number),
        ValueRef::Text(text) => str::from_utf8(text).map_or(Value::Bytes(text), Value::Text),
        ValueRef::Blob(bytes) => Value::Bytes(bytes),
        ValueRef::Null | ValueRef::Real(_) => Value::Null,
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

/// SQLite gives its journal files the mode of the database, so this one mode covers them all.
fn create_private(folder: &Path, file: &Path) -> std::io::Result<()> {
    let (mut builder, mut options) = (DirBuilder::new(), OpenOptions::new());
    #[cfg(unix)]
    {
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    }
    builder.recursive(true).create(folder)?;
    options.append(true).create(true).open(file).map(drop)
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
            found if found > known => Err(Error::NewerFormat { found, known }),
            found => Ok(found),
        };
    if version(connection)? == known {
        return Ok(());
    }
    // Changing the journal mode does not wait for a lock, and two first commands may race here.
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
    MIGRATIONS[done..].iter().try_for_each(|step| transaction.execute_batch(step))?;
    transaction.pragma_update(None, "user_version", known)?;
    Ok(transaction.commit()?)
}
