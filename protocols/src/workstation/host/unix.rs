//! The systemd journal and the auth log.

use jiff::Timestamp;
use serde_json::Value;

use super::{crash, logon};
use crate::audit::{Draft, EventCode, format_time, shorten};

/// PAM services whose sessions are not logons by a person.
const BACKGROUND: [&str; 7] =
    ["cron", "crond", "atd", "systemd-user", "runuser", "runuser-l", "gdm-launch-environment"];

/// The event for a line of a syslog file, in the old time format or the new.
pub fn from_syslog(line: &str) -> Option<Draft> {
    let (prefix, message) = line.split_once(": ")?;
    let (time_and_host, program) = prefix.rsplit_once(' ')?;
    let time = time_and_host.rsplit_once(' ').map(|(time, _)| shorten(time, 64));
    Some(read(program.split('[').next()?, message)?.with("source_time", time))
}

/// The event for an entry as `journalctl --output json` writes it.
pub fn from_journal(entry: &Value) -> Option<Draft> {
    let field = |name: &str| entry[name].as_str();
    let draft = match field("COREDUMP_COMM") {
        Some(program) => crash(program)
            .with("error_code", field("COREDUMP_SIGNAL_NAME").map(|name| shorten(name, 16))),
        // Any user can log under any program's name, so only entries from root or the kernel are
        // trusted. Failed logons are the exception, because a screen lock runs as its user.
        None => read(field("SYSLOG_IDENTIFIER")?, field("MESSAGE")?).filter(|draft| {
            field("_UID") == Some("0")
                || field("_TRANSPORT") == Some("kernel")
                || draft.code == EventCode::AUTH_LOGIN_FAILED
        })?,
    };
    let time = field("__REALTIME_TIMESTAMP")
        .and_then(|micros| Timestamp::from_microsecond(micros.parse().ok()?).ok());
    Some(draft.with("source_time", time.map(format_time)))
}

fn read(program: &str, message: &str) -> Option<Draft> {
    if program == "kernel" {
        let is_crash = message.contains("]: segfault at ") || message.starts_with("traps: ");
        return is_crash.then(|| {
            crash(message.trim_start_matches("traps: ").split('[').next().unwrap_or_default())
        });
    }
    match message.strip_prefix("pam_unix(") {
        Some(pam) => read_pam(pam),
        None if program.starts_with("sshd") => read_ssh(message),
        None => None,
    }
}

/// Reads text such as `sshd:session): session closed for user kim`. For sshd it reads only logoffs,
/// because sshd's own lines give logons and failures in more detail.
fn read_pam(text: &str) -> Option<Draft> {
    let ((service, _), message) = text
        .split_once("): ")
        .and_then(|(name, message)| Some((name.split_once(':')?, message)))?;
    let user = |prefix| message.strip_prefix(prefix)?.split([' ', '(']).next();
    let pair = |key| {
        message.split(' ').find_map(|word| word.strip_prefix(key)).filter(|value| !value.is_empty())
    };
    if BACKGROUND.contains(&service) {
        None
    } else if let Some(user) = user("session closed for user ") {
        Some(logon(EventCode::AUTH_LOGOUT_SUCCESS, Some(user), service, None))
    } else if service == "sshd" {
        None
    } else if let Some(user) = user("session opened for user ") {
        let by = message
            .split_once(" by ")
            .and_then(|(_, by)| by.split('(').next())
            .filter(|by| !["", "LOGIN", user].contains(by));
        Some(
            logon(EventCode::AUTH_LOGIN_SUCCESS, Some(user), service, None)
                .with("requested_by", by.map(|by| shorten(by, 64))),
        )
    } else {
        let reason = if pair("user=").is_some() { "wrong password" } else { "unknown user" };
        let failed = || {
            logon(EventCode::AUTH_LOGIN_FAILED, pair("user="), service, pair("rhost="))
                .with("failure_reason", reason)
        };
        message.starts_with("authentication failure").then(failed)
    }
}

/// `Accepted publickey for kim from 192.0.2.7 port 50022 ssh2`
fn read_ssh(message: &str) -> Option<Draft> {
    let (outcome, rest) = message.split_once(' ')?;
    let (method, rest) = rest.split_once(" for ")?;
    // Split from the end, because the client chooses the user name, which may contain " from ".
    let (user, from) = rest.rsplit_once(" from ")?;
    let user = Some(user).filter(|user| !user.starts_with("invalid user "));
    let from = from.split(' ').next();
    match outcome {
        "Accepted" => Some(logon(EventCode::AUTH_LOGIN_SUCCESS, user, "sshd", from)),
        "Failed" if method != "none" => {
            let reason = if user.is_some() {
                format!("wrong {}", shorten(method, 32))
            } else {
                "unknown user".into()
            };
            Some(
                logon(EventCode::AUTH_LOGIN_FAILED, user, "sshd", from)
                    .with("failure_reason", reason),
            )
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn summary(message: &str) -> Option<String> {
        let draft = from_syslog(&format!("Mar  5 09:00:01 bench {message}"))?;
        assert_eq!(draft.context.get("source_time").unwrap(), "Mar  5 09:00:01");
        Some(format!("{} {}", draft.code, draft.user.unwrap_or_default()))
    }

    #[test]
    fn each_logon_logoff_and_failure_is_one_event() {
        for (message, expected) in [
            (
                "sshd[7]: Accepted publickey for kim from 192.0.2.7 port 5 ssh2: ED25519 x",
                Some("AUTH_LOGIN_SUCCESS kim"),
            ),
            (
                "sshd[7]: pam_unix(sshd:session): session opened for user kim(uid=1000) by (uid=0)",
                None,
            ),
            (
                "sshd[7]: pam_unix(sshd:session): session closed for user kim",
                Some("AUTH_LOGOUT_SUCCESS kim"),
            ),
            (
                "sshd-session[7]: Failed password for invalid user hunter2 from 192.0.2.7 port 5 ssh2",
                Some("AUTH_LOGIN_FAILED UNKNOWN"),
            ),
            (
                "login[9]: pam_unix(login:session): session opened for user kim(uid=1000) by LOGIN(uid=0)",
                Some("AUTH_LOGIN_SUCCESS kim"),
            ),
            (
                "login[9]: pam_unix(login:auth): authentication failure; logname=LOGIN ruser= rhost=  user=kim",
                Some("AUTH_LOGIN_FAILED kim"),
            ),
            (
                "CRON[3]: pam_unix(cron:session): session opened for user root(uid=0) by (uid=0)",
                None,
            ),
            (
                "kernel: reader[41]: segfault at 0 ip 55 sp 7f error 4",
                Some("HOST_APPLICATION_CRASHED "),
            ),
        ] {
            assert_eq!(summary(message).as_deref(), expected, "{message}");
        }
    }

    #[test]
    fn journal_takes_a_logon_only_from_root() {
        let entry = |uid| json!({ "_UID": uid, "SYSLOG_IDENTIFIER": "sshd", "MESSAGE": "Accepted password for kim from 192.0.2.7 port 5" });
        assert!(from_journal(&entry("0")).is_some() && from_journal(&entry("1000")).is_none());
    }
}
