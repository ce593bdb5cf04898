//! Work that no request causes: the leader's periodic tasks, and the set-up of PostgreSQL.

pub(crate) mod background;
mod postgres;
