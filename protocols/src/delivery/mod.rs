//! What an agent and a store send to each other, over HTTP or in files.

pub mod backlog_file;
pub mod enrolment;
pub mod receipt;
