//! The values that go into a statement and come out of a row.

use labtap_protocols::audit::{Hash, Seq};

use crate::error::Error;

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

impl<'a> From<&'a Hash> for Value<'a> {
    fn from(hash: &'a Hash) -> Self {
        Self::Bytes(&hash.0)
    }
}

impl<'a> From<&'a OwnedValue> for Value<'a> {
    fn from(owned: &'a OwnedValue) -> Self {
        match owned {
            OwnedValue::Null => Self::Null,
            OwnedValue::Integer(number) => Self::Integer(*number),
            OwnedValue::Text(text) => Self::Text(text),
            OwnedValue::Bytes(bytes) => Self::Bytes(bytes),
        }
    }
}

/// A [`Value`] that owns its data, so it can outlive the row or the caller that it came from.
#[derive(Clone, Debug)]
pub(crate) enum OwnedValue {
    Null,
    Integer(i64),
    Text(String),
    Bytes(Vec<u8>),
}

impl From<Value<'_>> for OwnedValue {
    fn from(value: Value<'_>) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Integer(number) => Self::Integer(number),
            Value::Text(text) => Self::Text(text.into()),
            Value::Bytes(bytes) => Self::Bytes(bytes.into()),
        }
    }
}

/// The parameters of a statement that is built at run time.
#[derive(Clone, Default)]
pub(crate) struct SqlParams(Vec<OwnedValue>);

impl SqlParams {
    /// Adds a value, and returns its placeholder, such as `?3`.
    pub(crate) fn bind<'a>(&mut self, value: impl Into<Value<'a>>) -> String {
        self.0.push(value.into().into());
        format!("?{}", self.0.len())
    }

    pub(crate) fn values(&self) -> Vec<Value<'_>> {
        self.0.iter().map(Into::into).collect()
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Row<'a>(pub(crate) &'a [Value<'a>]);

impl<'a> Row<'a> {
    pub(crate) fn integer(self, column: usize) -> Result<i64, Error> {
        match self.0.get(column) {
            Some(Value::Integer(number)) => Ok(*number),
            _ => Err(wrong_type(column, "a number")),
        }
    }

    pub(crate) fn seq(self, column: usize) -> Result<Seq, Error> {
        Ok(Seq(self.integer(column)?.cast_unsigned()))
    }

    pub(crate) fn bytes(self, column: usize) -> Result<&'a [u8], Error> {
        match self.0.get(column) {
            Some(Value::Bytes(bytes)) => Ok(bytes),
            Some(Value::Text(text)) => Ok(text.as_bytes()),
            _ => Err(wrong_type(column, "bytes")),
        }
    }

    pub(crate) fn text(self, column: usize) -> Result<&'a str, Error> {
        str::from_utf8(self.bytes(column)?).map_err(|_| wrong_type(column, "text"))
    }

    pub(crate) fn parsed<T: std::str::FromStr>(self, column: usize) -> Result<T, Error> {
        self.text(column)?.parse().map_err(|_| wrong_type(column, std::any::type_name::<T>()))
    }

    pub(crate) fn hash(self, column: usize) -> Result<Hash, Error> {
        self.bytes(column)?.try_into().map(Hash).map_err(|_| wrong_type(column, "a hash"))
    }
}

fn wrong_type(column: usize, expected: &str) -> Error {
    Error::Database(format!("column {column} of a row does not hold {expected}"))
}

impl<'a> From<&'a [u8]> for Value<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self::Bytes(bytes)
    }
}

impl<'a, T: Into<Value<'a>>> From<Option<T>> for Value<'a> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}
