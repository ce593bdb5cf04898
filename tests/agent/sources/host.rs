//! `[host]`.

use std::process::Command;

use crate::support::{Daemon, Lab, append, column, run, wait_until, with_code};

#[test]
fn logons_are_read_from_an_auth_log() {
    let mut lab = Lab::started("[host]\nlogons = true\nauth_log = \"auth.log\"\npoll = \"20ms\"");
    lab.wait_until_watching("system-log");
    let log = |lab: &Lab, line| {
        append(&lab.path("auth.log"), format!("2026-03-05T09:00:01.5+00:00 bench {line}\n"))
    };
    log(&lab, "sshd[7]: Failed password for kim from 192.0.2.7 port 50022 ssh2");
    log(&lab, "kernel: reader[41]: segfault at 0 ip 55 sp 7f error 4");
    lab.wait_for("AUTH_LOGIN_FAILED", 1);
    lab.stop();
    log(
        &lab,
        "login[9]: pam_unix(login:session): session opened for user kim(uid=1000) by LOGIN(uid=0)",
    );
    log(&lab, "login[9]: pam_unix(login:session): session closed for user kim");
    lab.start();
    lab.wait_for("AUTH_LOGOUT_SUCCESS", 1);
    let mut events = lab.events();
    events.retain(|event| event["entity_type"] == "host");
    assert_eq!(
        column(&events, "/event"),
        ["AUTH_LOGIN_FAILED", "AUTH_LOGIN_SUCCESS", "AUTH_LOGOUT_SUCCESS"]
    );
    assert_eq!(
        (column(&events, "/user_id"), column(&events, "/log_type")),
        (vec!["kim"; 3], vec!["security"; 3])
    );
}

#[test]
#[ignore = "needs journalctl and systemd-journal-remote"]
fn logons_crashes_and_a_cleared_log_are_read_from_a_real_journal() {
    let mut lab = Lab::new(
        "[host]\nlogons = true\ncrashes = true\njournal_dir = \"journal\"\npoll = \"50ms\"",
    );
    std::fs::create_dir(lab.path("journal")).unwrap();
    let (entry, journal, mut second) =
        (lab.path("entry"), lab.path("journal/remote.journal"), 0u64);
    let mut log = |fields: &str| {
        second += 1_000_000;
        let times = format!(
            "__REALTIME_TIMESTAMP={}\n__MONOTONIC_TIMESTAMP={second}\n_BOOT_ID={}",
            1_770_000_000_000_000 + second,
            "a".repeat(32)
        );
        std::fs::write(&entry, format!("{times}\n_UID=0\n{fields}\n\n")).unwrap();
        run(Command::new("/lib/systemd/systemd-journal-remote")
            .arg("--output")
            .args([&journal, &entry]))
        .ok();
    };
    let logon = |user| {
        format!(
            "SYSLOG_FACILITY=10\nSYSLOG_IDENTIFIER=sshd\nMESSAGE=Accepted publickey for {user} from 192.0.2.7 port 5 ssh2"
        )
    };
    log(&logon("earlier"));
    lab.start();
    lab.wait_until_watching("system-log");
    log(&logon("kim"));
    lab.wait_for("AUTH_LOGIN_SUCCESS", 1);
    lab.kill();
    log(
        "MESSAGE_ID=fc2e22bc6ee647b6b90729ab34a250b1\nCOREDUMP_COMM=reader\nMESSAGE=Process 41 dumped core.",
    );
    lab.start();
    assert_eq!(lab.wait_for("HOST_APPLICATION_CRASHED", 1)[0]["context"]["program"], "reader");
    lab.stop();
    std::fs::remove_file(&journal).unwrap();
    log(&logon("lee"));
    lab.start();
    assert_eq!(column(&lab.wait_for("AUTH_LOGIN_SUCCESS", 2), "/user_id"), ["kim", "lee"]);
    assert_eq!(with_code(&lab.events(), "HOST_LOG_CLEARED").len(), 1);
}

#[test]
fn watched_program_is_seen_to_start_and_to_stop_even_while_the_agent_is_not_running() {
    let name = format!("analyzer-{}-software", std::process::id());
    let mut lab = Lab::started(&format!("[host]\nprograms = [\"{name}\"]\npoll = \"50ms\""));
    std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_labtap"), lab.path(&name)).unwrap();
    let launch = |lab: &Lab| {
        Daemon::spawn(
            Command::new(lab.path(&name)).args(["probe", "--listen", "127.0.0.1:0"]),
            &lab.path("program.out"),
        )
    };
    let program = launch(&lab);
    lab.wait_for("HOST_PROGRAM_STARTED", 1);
    lab.stop();
    lab.start();
    lab.wait_until_watching("programs");
    lab.stop();
    drop(program);
    lab.start();
    assert_eq!(lab.wait_for("HOST_PROGRAM_STOPPED", 1)[0]["context"]["while_stopped"], true);
    assert_eq!(with_code(&lab.events(), "HOST_PROGRAM_STARTED").len(), 1);
}

#[test]
fn low_disk_is_an_event_and_a_warning() {
    let lab = Lab::started("[host]\nmin_free = \"1000PB\"");
    assert!(lab.wait_for("HOST_DISK_LOW", 1)[0]["context"]["free_bytes"].is_u64());
    wait_until("the warning", || lab.status()["warnings"].to_string().contains("has only"));
}
