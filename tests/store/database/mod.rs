//! The store's databases.

mod postgres;
