//! What the store sends on to other systems.

mod mirrors;
