//! All access to the database, and the tables that several parts share.
//!
//! An engine supplies transactions, statements and its schema. The rest of the store is written
//! once, in SQL that every engine accepts, with parameters written `?1`, `?2` and so on.

pub(crate) mod cursors;
pub(crate) mod engines;
mod notes;
pub(crate) mod payloads;
pub(crate) mod search_terms;
pub(crate) mod streams;
pub(crate) mod time;
mod value;

pub(crate) use self::value::{OwnedValue, Row, SqlParams, Value};
use crate::error::Error;

pub(crate) trait Database: Send + Sync {
    /// Runs `work` in one transaction. If it succeeds, the commit is on disk when this returns.
    fn transact(
        &self,
        access: TransactionMode,
        work: &mut dyn FnMut(&mut dyn Sql) -> Result<(), Error>,
    ) -> Result<(), Error>;

    /// Tries to become the leader: the one process that runs the background tasks. Returns whether
    /// this process is the leader. It stays the leader until it exits or loses the database.
    fn try_lead(&self) -> Result<bool, Error> {
        Ok(false)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum TransactionMode {
    /// Sees one snapshot, and blocks no writer.
    Read,
    Write,
}

pub(crate) trait Sql {
    /// Returns the number of rows changed.
    fn execute(&mut self, sql: &str, params: &[Value<'_>]) -> Result<usize, Error>;

    /// Calls `row` for each row in turn, so that memory use does not grow with the result.
    fn each(
        &mut self,
        sql: &str,
        params: &[Value<'_>],
        row: &mut dyn FnMut(Row<'_>) -> Result<(), Error>,
    ) -> Result<(), Error>;

    /// Inserts many rows. `values` has the first row's values, then the second's, and so on.
    /// `columns` is the column names, separated by commas.
    fn insert_all(
        &mut self,
        table: &str,
        columns: &str,
        values: &[Value<'_>],
    ) -> Result<(), Error> {
        let insert = insert(table, columns);
        values
            .chunks(columns.split(',').count())
            .try_for_each(|row| self.execute(&insert, row).map(drop))
    }

    /// Takes a named lock until the transaction ends. Other writers that ask for the same name
    /// wait. An engine that allows only one writer needs no lock.
    fn lock(&mut self, _name: &str) -> Result<(), Error> {
        Ok(())
    }

    /// SQL to put after a table's name to force an index. Only an engine that keeps no statistics
    /// needs it.
    fn index_hint(&self, _index: &str) -> String {
        String::new()
    }
}

impl dyn Database {
    pub(crate) fn read<T>(
        &self,
        work: impl FnOnce(&mut dyn Sql) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.transact_once(TransactionMode::Read, work)
    }

    pub(crate) fn write<T>(
        &self,
        work: impl FnOnce(&mut dyn Sql) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.transact_once(TransactionMode::Write, work)
    }

    fn transact_once<T>(
        &self,
        access: TransactionMode,
        work: impl FnOnce(&mut dyn Sql) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut work = Some(work);
        let mut result = None;
        self.transact(access, &mut |sql| {
            result = work.take().map(|work| work(sql)).transpose()?;
            Ok(())
        })?;
        result.ok_or_else(|| Error::Database("the transaction did not run".into()))
    }
}

impl dyn Sql + '_ {
    pub(crate) fn all<T>(
        &mut self,
        sql: &str,
        params: &[Value<'_>],
        read: impl Fn(Row<'_>) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        let mut all = Vec::new();
        self.each(sql, params, &mut |row| read(row).map(|item| all.push(item)))?;
        Ok(all)
    }

    pub(crate) fn one<T>(
        &mut self,
        sql: &str,
        params: &[Value<'_>],
        read: impl Fn(Row<'_>) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        Ok(self.all(sql, params, read)?.pop())
    }

    /// Runs a query for one number. Returns 0 if there is no row or the value is null.
    pub(crate) fn number(&mut self, sql: &str, params: &[Value<'_>]) -> Result<i64, Error> {
        Ok(self.one(sql, params, |row| Ok(row.integer(0).ok()))?.flatten().unwrap_or(0))
    }

    pub(crate) fn exists(&mut self, select: &str, params: &[Value<'_>]) -> Result<bool, Error> {
        Ok(self.one(&format!("{select} LIMIT 1"), params, |_| Ok(()))?.is_some())
    }

    /// The `number` for a table's next row. No other writer can take it before this transaction
    /// commits.
    pub(crate) fn next_number(&mut self, table: &str) -> Result<i64, Error> {
        self.lock(table)?;
        Ok(self.number(&format!("SELECT max(number) FROM {table}"), &[])?.saturating_add(1))
    }
}

/// A statement's parameters, from anything that converts to a [`Value`].
macro_rules! params {
    ($($value:expr),* $(,)?) => { &[$($crate::database::Value::from($value)),*] };
}
pub(crate) use params;

fn insert(table: &str, columns: &str) -> String {
    let placeholders: Vec<_> =
        (1..=columns.split(',').count()).map(|place| format!("?{place}")).collect();
    format!("INSERT INTO {table} ({columns}) VALUES ({})", placeholders.join(", "))
}

/// What to do if there is no store yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfAbsent {
    Create,
    Fail,
}
