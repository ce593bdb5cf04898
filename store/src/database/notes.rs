//! Notes: small values that all processes of a store share. Each is stored as JSON under a name.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Sql, params};
use crate::error::Error;

impl dyn Sql + '_ {
    pub(crate) fn note<T: DeserializeOwned>(&mut self, name: &str) -> Result<Option<T>, Error> {
        let read = self.one("SELECT value FROM notes WHERE name = ?1", params![name], |row| {
            Ok(serde_json::from_slice(row.bytes(0)?).ok())
        });
        read.map(Option::flatten)
    }

    /// The notes whose names start with `prefix`. Each comes with its name, less the prefix.
    pub(crate) fn notes<T: DeserializeOwned>(
        &mut self,
        prefix: &str,
    ) -> Result<Vec<(String, T)>, Error> {
        let select = "SELECT name, value FROM notes WHERE name >= ?1 AND name < ?2 ORDER BY name";
        let all = self.all(select, params![prefix, &format!("{prefix}{}", char::MAX)], |row| {
            let name = row.text(0)?.strip_prefix(prefix).map(String::from);
            Ok(name.zip(serde_json::from_slice(row.bytes(1)?).ok()))
        });
        Ok(all?.into_iter().flatten().collect())
    }

    pub(crate) fn set_note(&mut self, name: &str, value: &impl Serialize) -> Result<(), Error> {
        let upsert = "INSERT INTO notes VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET value = excluded.value";
        self.execute(upsert, params![name, &serde_json::json!(value).to_string()]).map(drop)
    }

    pub(crate) fn remove_note(&mut self, name: &str) -> Result<(), Error> {
        self.execute("DELETE FROM notes WHERE name = ?1", params![name]).map(drop)
    }
}
