//! The event catalog, and real analyzer traffic.

mod catalog;
mod corpus;
