//! The running agent as a whole.

mod reload;
