//! Events from the operating system's own logs: logons, crashes and print jobs.

pub mod unix;
pub mod windows;

use crate::audit::{Draft, EventCode, shorten};

const LOGON_CODES: [EventCode; 3] =
    [EventCode::AUTH_LOGIN_SUCCESS, EventCode::AUTH_LOGOUT_SUCCESS, EventCode::AUTH_LOGIN_FAILED];

/// Which kinds of record a source wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordFilter {
    pub logons: bool,
    pub crashes: bool,
}

impl RecordFilter {
    pub fn includes(self, draft: &Draft) -> bool {
        if LOGON_CODES.contains(&draft.code) {
            self.logons
        } else if draft.code == EventCode::HOST_APPLICATION_CRASHED {
            self.crashes
        } else {
            true
        }
    }
}

/// The event for a logon, a logoff or a failed logon. People sometimes type their password as their
/// user name, so a name that the system does not know is left out.
fn logon(code: EventCode, user: Option<&str>, flow: &str, from: Option<&str>) -> Draft {
    let from = from.filter(|from| !["", "-"].contains(from)).map(|from| shorten(from, 128));
    Draft::new(code)
        .by(user.unwrap_or("UNKNOWN"))
        .with("auth_flow", shorten(flow, 64))
        .with("source_address", from)
}

fn crash(program: &str) -> Draft {
    Draft::new(EventCode::HOST_APPLICATION_CRASHED).with("program", shorten(program, 128))
}
