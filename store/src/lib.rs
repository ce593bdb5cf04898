//! The central audit store: it takes chained events from agents, answers auditors, and can show
//! that no event is missing or altered.

mod access;
mod database;
mod error;
mod forwarding;
mod handle;
mod http;
mod ingest;
mod maintenance;
mod monitoring;
mod proof;
mod reports;
mod retention;
mod search;

pub use access::enrolment::Invitation;
pub use access::{Account, AccountState, Token};
pub use database::IfAbsent;
pub use error::{Error, RequestError};
pub use forwarding::TargetStatus;
pub use handle::actor::Actor;
pub use handle::keys::PublicKey;
pub use handle::rights::{Permission, Rights, Role};
pub use handle::settings::MirrorLayout;
pub use handle::{Location, Store};
pub use http::{Server, Tls, Transport};
pub use ingest::events::IngestOutcome;
pub use monitoring::agents::{AgentState, AgentStatus, ChainState};
pub use proof::{VerifyReport, check_signed_file, is_signed_file};
pub use reports::export::ExportFormat;
pub use reports::fleet::Fleet;
pub use retention::Hold;
