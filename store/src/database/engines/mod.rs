//! The database engines. Each implements `Database` and `Sql`.

pub(crate) mod mysql;
pub(crate) mod postgres;
pub(crate) mod sqlite;
