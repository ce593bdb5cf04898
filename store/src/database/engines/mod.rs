//! The database engines. Each implements `Database` and `Sql`.

pub(crate) mod mysql;
pub(crate) mod postgres;
pub(crate) mod sqlite;

pub(crate) const SCHEMA: &str = include_str!("schema.sql");

/// At most this many connections stay open for reuse.
const MAX_IDLE_CONNECTIONS: usize = 16;
