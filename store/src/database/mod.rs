//! The store's one way to its database.
//!
//! An engine supplies transactions, statements and its schema. The rest of the store is written
//! once, in SQL that every engine takes, with parameters as `?1`, `?2` and so on.

pub(crate) mod cursors;
pub(crate) mod engines;
mod notes;
pub(crate) mod payloads;
pub(crate) mod search_terms;
pub(crate) mod streams;
pub(crate) mod time;

use labtap_protocols::audit::{Hash, Seq};

use crate::error::Error;

pub(crate) const SCHEMA: &str = include_str!("engines/schema.sql");

/// More connections than this are closed after use.
const MAX_IDLE: usize = 16;

pub(crate) trait Database: Send + Sync {
    /// Runs `work` in one transaction. If it succeeds, the commit is on disk when this returns.
    fn transact(
        &self,
        access: Access,
        work: &mut dyn FnMut(&mut dyn Sql) -> Result<(), Error>,
    ) -> Result<(), Error>;

    /// Whether this process is the one that does the store's own work. It stays so until it ends
    /// or loses the database.
    fn lead(&self) -> Result<bool, Error> {
        Ok(false)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    /// Sees one snapshot, and holds up no writer.
    Read,
    Write,
}

pub(crate) trait Sql {
    /// Returns the number of rows changed.
    fn execute(&mut self, sql: &str, params: &[Value<'_>]) -> Result<usize, Error>;

    /// Hands over the rows one at a time, so that a long result takes no more memory than a short one.
    fn each(
        &mut self,
        sql: &str,
        params: &[Value<'_>],
        row: &mut dyn FnMut(Row<'_>) -> Result<(), Error>,
    ) -> Result<(), Error>;

    /// Adds rows, given one after another. `columns` is their names, with commas.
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

    /// Keeps other writers that take this name waiting until the transaction ends. An engine with
    /// one writer has nothing to do.
    fn lock(&mut self, _name: &str) -> Result<(), Error> {
        Ok(())
    }

    /// What follows a table's name to choose its index, in an engine that keeps no statistics.
    fn hint(&self, _index: &str) -> String {
        String::new()
    }
}

impl dyn Database {
    pub(crate) fn read<T>(
        &self,
        work: impl FnOnce(&mut dyn Sql) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.once(Access::Read, work)
    }

    pub(crate) fn write<T>(
        &self,
        work: impl FnOnce(&mut dyn Sql) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.once(Access::Write, work)
    }

    fn once<T>(
        &self,
        access: Access,
        work: impl FnOnce(&mut dyn Sql) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (mut work, mut result) = (Some(work), None);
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

    /// A single number, which is 0 where there is no row or it is null.
    pub(crate) fn number(&mut self, sql: &str, params: &[Value<'_>]) -> Result<i64, Error> {
        Ok(self.one(sql, params, |row| Ok(row.integer(0).ok()))?.flatten().unwrap_or(0))
    }

    pub(crate) fn exists(&mut self, select: &str, params: &[Value<'_>]) -> Result<bool, Error> {
        Ok(self.one(&format!("{select} LIMIT 1"), params, |_| Ok(()))?.is_some())
    }

    /// The `number` for a table's next row, which no one else can take before this commits.
    pub(crate) fn next_number(&mut self, table: &str) -> Result<i64, Error> {
        self.lock(table)?;
        Ok(self.number(&format!("SELECT max(number) FROM {table}"), &[])?.saturating_add(1))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Value<'a> {
    Null,
    Integer(i64),
    Text(&'a str),
    Bytes(&'a [u8]),
}

impl From<i64> for Value<'_> {
    fn from(number: i64) -> Self {
        Self::Integer(number)
    }
}

impl From<Seq> for Value<'_> {
    fn from(seq: Seq) -> Self {
        Self::Integer(seq.0.cast_signed())
    }
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(text)
    }
}

impl<'a> From<&'a String> for Value<'a> {
    fn from(text: &'a String) -> Self {
        Self::Text(text)
    }
}

impl<'a> From<&'a [u8]> for Value<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self::Bytes(bytes)
    }
}

impl<'a> From<&'a Hash> for Value<'a> {
    fn from(hash: &'a Hash) -> Self {
        Self::Bytes(&hash.0)
    }
}

impl<'a, T: Into<Value<'a>>> From<Option<T>> for Value<'a> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

/// A value that outlives its row or its caller.
#[derive(Clone, Debug)]
pub(crate) enum Owned {
    Null,
    Integer(i64),
    Text(String),
    Bytes(Vec<u8>),
}

impl From<Value<'_>> for Owned {
    fn from(value: Value<'_>) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Integer(number) => Self::Integer(number),
            Value::Text(text) => Self::Text(text.into()),
            Value::Bytes(bytes) => Self::Bytes(bytes.into()),
        }
    }
}

impl<'a> From<&'a Owned> for Value<'a> {
    fn from(owned: &'a Owned) -> Self {
        match owned {
            Owned::Null => Self::Null,
            Owned::Integer(number) => Self::Integer(*number),
            Owned::Text(text) => Self::Text(text),
            Owned::Bytes(bytes) => Self::Bytes(bytes),
        }
    }
}

/// The parameters of a statement that is put together at run time.
#[derive(Clone, Default)]
pub(crate) struct Bound(Vec<Owned>);

impl Bound {
    /// Adds a value, and returns its place in the statement.
    pub(crate) fn bind<'a>(&mut self, value: impl Into<Value<'a>>) -> String {
        self.0.push(value.into().into());
        format!("?{}", self.0.len())
    }

    pub(crate) fn values(&self) -> Vec<Value<'_>> {
        self.0.iter().map(Into::into).collect()
    }
}

/// A statement's parameters, from anything that converts to a [`Value`].
macro_rules! params {
    ($($value:expr),* $(,)?) => { &[$($crate::database::Value::from($value)),*] };
}
pub(crate) use params;

#[derive(Clone, Copy)]
pub(crate) struct Row<'a>(pub(crate) &'a [Value<'a>]);

impl<'a> Row<'a> {
    pub(crate) fn integer(self, column: usize) -> Result<i64, Error> {
        match self.0.get(column) {
            Some(Value::Integer(number)) => Ok(*number),
            _ => Err(misread(column, "a number")),
        }
    }

    pub(crate) fn seq(self, column: usize) -> Result<Seq, Error> {
        Ok(Seq(self.integer(column)?.cast_unsigned()))
    }

    pub(crate) fn bytes(self, column: usize) -> Result<&'a [u8], Error> {
        match self.0.get(column) {
            Some(Value::Bytes(bytes)) => Ok(bytes),
            Some(Value::Text(text)) => Ok(text.as_bytes()),
            _ => Err(misread(column, "bytes")),
        }
    }

    pub(crate) fn text(self, column: usize) -> Result<&'a str, Error> {
        str::from_utf8(self.bytes(column)?).map_err(|_| misread(column, "text"))
    }

    pub(crate) fn parsed<T: std::str::FromStr>(self, column: usize) -> Result<T, Error> {
        self.text(column)?.parse().map_err(|_| misread(column, std::any::type_name::<T>()))
    }

    pub(crate) fn hash(self, column: usize) -> Result<Hash, Error> {
        self.bytes(column)?.try_into().map(Hash).map_err(|_| misread(column, "a hash"))
    }
}

fn misread(column: usize, expected: &str) -> Error {
    Error::Database(format!("column {column} of a row does not hold {expected}"))
}

fn insert(table: &str, columns: &str) -> String {
    let places: Vec<_> =
        (1..=columns.split(',').count()).map(|place| format!("?{place}")).collect();
    format!("INSERT INTO {table} ({columns}) VALUES ({})", places.join(", "))
}

/// What to do where there is no store yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfAbsent {
    Create,
    Fail,
}
