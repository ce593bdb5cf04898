//! The outbox: normal use, crashes and disk faults.

mod crashes;
mod faults;
mod storage;
