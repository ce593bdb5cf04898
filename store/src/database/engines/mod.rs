//! The database engines. Each implements `Database` and `Sql`.

pub(crate) mod mysql;
pub(crate) mod postgres;
pub(crate) mod sqlite;

pub(crate) const SCHEMA: &str = include_str!("schema.sql");

/// More connections than this are closed after use.
const MAX_IDLE_CONNECTIONS: usize = 16;
