//! The central audit store. It takes chained events from agents, answers auditors, and can show
//! that no event is missing or altered.
//!
//! The parts, in order. Each uses only `error` and the parts listed before it. That includes calls to
//! the methods that a part adds to [`Store`].
//!
//! 1. `database`: the engines, and the tables that several parts share.
//! 2. `handle`: [`Store`] itself, with its settings, keys, actors and own event stream.
//! 3. `access`: tokens, accounts, sessions, enrolment and site keys.
//! 4. `ingest`: events, payloads, heartbeats and backlog files from agents.
//! 5. `search`: filters, and the reading of events and payloads.
//! 6. `proof`: checkpoints, verification and signed files.
//! 7. `retention`: legal holds, archives and purges.
//! 8. `monitoring`: agents' status, and anomalies.
//! 9. `forwarding`: destinations, mirrors and the webhook.
//! 10. `reports`: exports, statistics, the fleet and health.
//! 11. `maintenance`: background tasks, and the move to PostgreSQL.
//! 12. `http`: the server and its routes.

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
pub use http::{Server, Tls, TlsMode};
pub use ingest::events::IngestOutcome;
pub use monitoring::agents::{AgentHealth, AgentStatus, ChainState};
pub use proof::{VerifyReport, check_signed_file, is_signed_file};
pub use reports::export::ExportFormat;
pub use reports::fleet::Fleet;
pub use retention::Hold;
