//! Full disks, damaged files, failing syncs and clock steps, under load and in both modes that
//! acknowledge.

use std::io::{Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::process::Command;

use crate::support::disk::Disk;
use crate::support::fixture::{Fixture, Mode};
use crate::support::load::SentLog;
use crate::support::{Lab, Store, column, files, messages, system_library, wait_until, with_code};

#[test]
#[ignore = "mounts a disk image"]
fn d8_store_on_a_full_disk_refuses_and_takes_everything_once_it_has_room() {
    let mut bench = Fixture::started(Mode::Answer);
    let disk = Disk::mount_under(&mut bench.store, 128);
    let (filler, load) = (disk.fill(200_000), bench.load());
    bench.lab.wait_for_problem("HTTP 5");
    let sent_log = load.finish();
    std::fs::remove_file(filler).unwrap();
    bench.lab.wait_until_delivered();
    bench.assert_all_stored(&sent_log);
}

fn fill_the_disk_while_the_store_is_down(mode: Mode) -> (Fixture, Disk, SentLog) {
    let mut bench = Fixture::new(mode);
    let disk = Disk::mount(&bench.lab.path("data"), 64);
    bench.store.stop();
    bench.lab.start();
    disk.fill(3 << 20);
    let load = bench.load();
    bench.lab.wait_for_problem("the disk is full");
    if mode == Mode::Relay {
        load.wait_for_more(50);
    }
    // No space is freed. The outbox delivers its backlog, and reuses the space of delivered events.
    bench.store.start();
    wait_until("capture to resume", || bench.lab.status()["outbox"]["error"].is_null());
    load.wait_for_more(20);
    (bench, disk, load.finish())
}

#[test]
#[ignore = "mounts a disk image"]
fn d8_full_disk_refuses_messages_then_drains_unaided() {
    let (mut bench, _disk, sent_log) = fill_the_disk_while_the_store_is_down(Mode::Answer);
    bench.assert_all_stored(&sent_log);
    assert!(!with_code(&bench.store.events(), "AUDIT_WRITE_FAILED").is_empty());
}

#[test]
#[ignore = "mounts a disk image"]
fn d8_full_disk_leaves_a_relay_flowing_and_the_gap_is_counted() {
    let (mut bench, _disk, sent_log) = fill_the_disk_while_the_store_is_down(Mode::Relay);
    assert!(sent_log.assert_losses_recorded(&mut bench.lab, &bench.store) > 0);
}

#[test]
#[ignore = "needs strace"]
fn failing_syncs_are_never_acknowledged() {
    let mut bench = Fixture::new(Mode::Answer);
    let agent = bench.lab.command(&["run"]);
    let mut command = Command::new("strace");
    // `-D` detaches strace, so that the process that the test starts and stops is the agent.
    command.args(["-Df", "--seccomp-bpf", "-o/dev/null", "-etrace=fsync,fdatasync"]);
    command.arg("-einject=fsync,fdatasync:error=EIO:when=40+9");
    bench.lab.start_as(command.arg(agent.get_program()).args(agent.get_args()));
    let load = bench.load();
    load.wait_for_more(150);
    let sent_log = load.finish();
    bench.lab.wait_for("AUDIT_WRITE_FAILED", 1);
    bench.lab.kill();
    bench.lab.start();
    bench.assert_all_stored(&sent_log);
}

fn overwrite(lab: &Lab, at: impl FnOnce(&[u8]) -> usize, with: &[u8]) {
    let path = lab.path("data/outbox.db");
    let at = at(&std::fs::read(&path).unwrap());
    let mut file = std::fs::File::options().write(true).open(path).unwrap();
    file.seek(SeekFrom::Start(at as u64)).and_then(|_| file.write_all(with)).unwrap();
}

/// Damages a stopped agent's outbox, and returns how many acknowledged messages are lost.
fn survive(mode: Mode, damage: impl FnOnce(&Lab)) -> usize {
    let mut bench = Fixture::started(mode);
    let sent_log = bench.backlog(150);
    bench.lab.stop();
    damage(&bench.lab);
    bench.lab.start();
    bench.store.start();
    let is_set_aside = |file: &PathBuf| file.to_string_lossy().contains("/damaged-");
    wait_until("the repair", || files(&bench.lab.path("data")).iter().any(is_set_aside));
    let lost = sent_log.assert_losses_recorded(&mut bench.lab, &bench.store);
    let report = with_code(&bench.store.events(), "AUDIT_WRITE_FAILED");
    assert_eq!(column(&report, "/context/cause"), ["damage"]);

    let (before, load) = (messages(&bench.store.events()).len(), bench.load());
    load.wait_for_more(5);
    load.finish();
    wait_until("new messages", || messages(&bench.store.events()).len() >= before + 5);
    lost
}

#[test]
fn d9_one_altered_event_is_counted_as_lost_and_never_sent() {
    for mode in Mode::BOTH {
        let alter = |lab: &Lab| {
            let edit = r#"UPDATE events SET line = CAST(replace(line, 'S-0-3', 'S-9-3') AS BLOB)
                          WHERE payload IS NOT NULL AND instr(CAST(line AS TEXT), '"S-0-3"')"#;
            let database = rusqlite::Connection::open(lab.path("data/outbox.db")).unwrap();
            assert_eq!(database.execute(edit, []), Ok(1));
        };
        assert_eq!(survive(mode, alter), 1);
    }
}

#[test]
fn d9_wiped_pages_cost_only_their_own_events() {
    for mode in Mode::BOTH {
        let middle = |file: &[u8]| file.len() / 2 / 4096 * 4096;
        assert!(survive(mode, |lab| overwrite(lab, middle, &[0; 8192])) < 75);
    }
}

#[test]
fn d9_wiped_header_costs_nothing() {
    for mode in Mode::BOTH {
        assert_eq!(survive(mode, |lab| overwrite(lab, |_| 0, &[0x55; 4096])), 0);
    }
}

#[test]
fn d9_file_cut_short_keeps_its_start() {
    for mode in Mode::BOTH {
        let cut = |lab: &Lab| {
            let file =
                std::fs::File::options().write(true).open(lab.path("data/outbox.db")).unwrap();
            file.set_len(file.metadata().unwrap().len() - 20_000).unwrap();
        };
        assert!(survive(mode, cut) < 75);
    }
}

#[test]
#[ignore = "needs prlimit, and writes a million events"]
fn d10_agent_with_a_large_backlog_listens_at_once_within_a_memory_cap() {
    for mode in Mode::BOTH {
        let mut bench = Fixture::started(mode);
        bench.store.stop();
        bench.lab.stop();
        let database = rusqlite::Connection::open(bench.lab.path("data/outbox.db")).unwrap();
        let (stream, mut seq, hash): (String, u64, Vec<u8>) = database
            .query_row(
                "SELECT id, position, hash FROM streams, events ORDER BY position DESC",
                [],
                |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)),
            )
            .unwrap();
        let mut prev = hex::encode(hash);
        database.execute_batch("BEGIN").unwrap();
        let mut insert =
            database.prepare("INSERT INTO events (tick, hash, line) VALUES (0, ?1, ?2)").unwrap();
        for _ in 0..1_000_000 {
            seq += 1;
            let line = format!(r#"{{"stream":"{stream}","seq":{seq},"prev":"{prev}"}}"#);
            prev = crate::support::sha256(&line);
            insert.execute((hex::decode(&prev).unwrap(), line.as_bytes())).unwrap();
        }
        database.execute_batch("COMMIT").unwrap();
        let (agent, mut capped) = (bench.lab.command(&["run"]), Command::new("prlimit"));
        bench.lab.start_as(
            capped.arg("--data=64000000").arg(agent.get_program()).args(agent.get_args()),
        );
        let load = bench.load();
        load.wait_for_more(20);
        load.finish();
        let backlog = || bench.lab.status()["destinations"][0]["backlog"].as_u64();
        wait_until("the new events", || backlog() > Some(1_000_020));
    }
}

#[test]
#[ignore = "needs libfaketime"]
fn d11_clock_steps_of_a_year_are_events_and_change_neither_order_nor_retention() {
    for mode in Mode::BOTH {
        let mut bench = Fixture::new(mode);
        let offset = bench.lab.path("offset");
        let step = |to: &str| {
            std::fs::write(offset.with_extension("new"), to).unwrap();
            std::fs::rename(offset.with_extension("new"), &offset).unwrap();
        };
        let start = |lab: &mut Lab| {
            lab.start_as(
                lab.command(&["run"])
                    .env("LD_PRELOAD", system_library("faketime/libfaketimeMT.so.1"))
                    .env("FAKETIME_TIMESTAMP_FILE", &offset)
                    .envs([("FAKETIME_NO_CACHE", "1"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")]),
            );
        };
        step("+0");
        start(&mut bench.lab);
        let load = bench.load();
        load.wait_for_more(20);
        bench.store.stop();
        step("+365d");
        bench.lab.wait_for("HOST_CLOCK_STEPPED", 1);
        load.wait_for_more(20);
        load.detach();
        bench.lab.stop();
        step("-365d");
        start(&mut bench.lab);
        load.attach(&bench.lab);
        load.wait_for_more(20);
        bench.store.start();
        let sent_log = load.finish();
        bench.lab.wait_until_delivered();
        bench.assert_all_stored(&sent_log);
        let events = bench.store.events();
        let steps = with_code(&events, "HOST_CLOCK_STEPPED");
        let days =
            |at: usize| (steps[at]["context"]["seconds"].as_f64().unwrap() / 86_400.0).round();
        assert_eq!((days(0), days(1)), (365.0, -730.0));
        assert!(with_code(&events, "AUDIT_OUTBOX_PRUNED").is_empty());
    }
}

#[test]
fn d13_backlog_survives_a_new_url_quota_and_ids() {
    for mode in Mode::BOTH {
        let mut bench = Fixture::started(mode);
        let sent_log = bench.backlog(100);
        bench.lab.stop();
        bench.store = Store::started();
        let destination = bench.store.destination_at("renamed", &bench.store.url);
        let links = bench.links.replace("id = \"", "id = \"new-");
        let top = "workstation = \"WS-NEW\"\n[outbox]\nquota = \"1MiB\"\n";
        bench.lab.configure(&format!("{top}{links}{destination}"));
        bench.lab.start();
        bench.assert_all_stored(&sent_log);
    }
}

#[test]
fn d15_silent_stall_makes_the_agent_unhealthy_by_the_age_of_its_backlog() {
    for mode in Mode::BOTH {
        let mut bench = Fixture::new(mode);
        let patient = "timeout = \"10m\"\nmax_backlog_age = \"1s\"\n";
        bench.lab.configure(&format!("{}{}{patient}", bench.links, bench.store.destination()));
        bench.lab.start();
        bench.lab.wait_until_delivered();
        let server = bench.store.server.as_ref().unwrap();
        server.signal(rustix::process::Signal::STOP);
        let load = bench.load();
        load.wait_for_more(30);
        let sent_log = load.finish();
        assert!(bench.lab.wait_for_problem("has waited")["destinations"][0]["error"].is_null());
        server.signal(rustix::process::Signal::CONT);
        wait_until("health", || bench.lab.status()["healthy"] == true);
        bench.assert_all_stored(&sent_log);
    }
}
