//! Links: their health and their limits.

mod health;
mod limits;
