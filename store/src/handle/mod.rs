//! The `Store` handle, and what every later part needs of it: the settings, the key files, who is
//! acting, and the store's own event stream.

pub(crate) mod journal;
pub(crate) mod refusals;
pub(crate) mod settings;
