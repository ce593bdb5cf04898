//! The commands that set up, inspect and test an agent.

mod commands;
mod doctor;
mod enrolment;
mod probe;
