//! A relay owes nothing to the disk, and a later start tells what the disk did not take.

use std::net::{TcpListener, TcpStream};
use std::process::Command;

use rustix::process::Signal;

use crate::support::bad_disk::Fault;
use crate::support::disk::Disk;
use crate::support::http::Message;
use crate::support::relay::exchange;
use crate::support::wire::{self, Analyzer, hl7_result, mllp};
use crate::support::{
    Daemon, Lab, between, column, listening, messages, total, wait_until, with_code,
};

/// A relay on a bad disk. It has a fixed port, because the status may not be there to name it.
struct Bench {
    lab: Lab,
    address: String,
    lis: TcpListener,
}

impl Bench {
    fn new(more: &str) -> Self {
        let (address, (lis, to)) = (format!("127.0.0.1:{}", wire::free_port()), wire::listen());
        let relay =
            between("relay", "hl7", &format!("listen = {address:?}"), &format!("connect = {to:?}"));
        Self { lab: Lab::new(&(relay + more)), address, lis }
    }

    fn started(more: &str) -> Self {
        let mut bench = Self::new(more);
        bench.lab.start_as(&mut bench.lab.on_bad_disk());
        bench
    }

    /// Starts the agent, and waits only for its relay.
    fn spawn(&mut self) {
        self.spawn_as(&mut self.lab.on_bad_disk());
    }

    fn spawn_as(&mut self, command: &mut Command) {
        let agent = Daemon::spawn(command, &self.lab.path("agent.out"));
        self.lab.agent.insert(agent).wait_for_line("\"hl7\" is listening on");
    }

    fn ends(&self) -> (TcpStream, TcpStream) {
        (wire::connect(&self.address), wire::accept(&self.lis))
    }

    fn pass_results(&self, count: usize) {
        let (mut analyzer, mut lis) = self.ends();
        (0..count).for_each(|id| exchange(&mut analyzer, &mut lis, &id.to_string()));
    }

    /// A stop that the disk cannot record ends with an error.
    fn end(&mut self, signal: Signal) {
        let mut agent = self.lab.agent.take().unwrap();
        agent.signal(signal);
        assert_eq!(agent.wait(), (signal == Signal::TERM).then_some(1), "{}", agent.output());
    }
}

#[test]
fn what_a_failing_disk_did_not_take_is_counted_by_the_next_start() {
    for is_memory_lost in [false, true] {
        let mut bench = Bench::started("");
        bench.lab.break_disk(Fault::FailWrite);
        bench.pass_results(20);
        bench.end(Signal::TERM);
        if is_memory_lost {
            bench.lab.forget_memory();
        }
        // The next run cannot write either, and hands the gap on.
        bench.spawn();
        bench.lab.wait_for_problem("the outbox failed");
        bench.pass_results(5);
        bench.end(Signal::TERM);
        bench.lab.mend_disk(Fault::FailWrite);
        bench.lab.start();
        bench.lab.stop();
        bench.lab.start();

        let gaps = bench.lab.gaps("hl7");
        let bytes: usize = (0..20).chain(0..5).map(|id| hl7_result(&id.to_string()).len()).sum();
        assert_eq!(total(&gaps, "/context/bytes"), bytes as u64);
        assert!(gaps.iter().all(|gap| gap["context"]["end_unknown"].is_null()), "{gaps:?}");
        assert!(!bench.lab.path("data/gaps.json").exists());
    }
}

#[test]
fn reply_that_passed_a_stalled_disk_is_a_gap_however_the_agent_ends() {
    for (signal, is_memory_lost) in
        [(Signal::TERM, false), (Signal::KILL, false), (Signal::KILL, true)]
    {
        let mut bench = Bench::started("");
        bench.lab.break_disk(Fault::StallSync);
        bench.pass_results(20);
        bench.end(signal);
        if is_memory_lost {
            bench.lab.forget_memory();
            let _ = std::fs::remove_file(bench.lab.path("data/gaps.json"));
        }
        bench.lab.start();
        assert!(messages(&bench.lab.events()).len() < 20);
        let gaps = bench.lab.gaps("hl7");
        assert_eq!(column(&gaps, "/context/cause"), ["agent_stopped"], "{signal:?}");
        assert_eq!(gaps[0]["context"]["end_unknown"], true);
        assert!(signal == Signal::KILL || total(&gaps, "/context/events") >= 20);
    }
}

#[test]
fn crash_that_loses_nothing_is_no_gap() {
    let mut bench = Bench::started("");
    bench.lab.kill();
    bench.lab.start();
    assert_eq!(with_code(&bench.lab.events(), "AGENT_UNCLEAN_STOP_DETECTED").len(), 1);
    assert!(bench.lab.gaps("hl7").is_empty());
}

#[test]
fn traffic_that_outran_a_stall_is_stored_when_the_disk_is_back() {
    let mut bench = Bench::started("");
    bench.lab.break_disk(Fault::StallSync);
    bench.pass_results(200);
    bench.lab.wait_for_problem("busy with one write");
    bench.lab.mend_disk(Fault::StallSync);
    assert_eq!(bench.lab.messages_at_end().len(), 200);
    bench.lab.start();
    assert!(bench.lab.gaps("hl7").is_empty());
}

#[test]
fn relay_that_connects_does_so_again_while_the_disk_stalls() {
    let [(analyzer, link), (lis, to)] = [wire::listen(), wire::listen()];
    let mut lab = Lab::new(&between(
        "relay",
        "hl7",
        &format!("connect = {link:?}"),
        &format!("connect = {to:?}"),
    ));
    lab.start_as(&mut lab.on_bad_disk());
    lab.break_disk(Fault::StallSync);
    for id in ["1", "2", "3"] {
        exchange(&mut wire::accept(&analyzer), &mut wire::accept(&lis), id);
    }
    lab.mend_disk(Fault::StallSync);
    assert_eq!(column(&lab.messages_at_end(), "/context/control_id"), ["1", "2", "3"]);
}

#[test]
fn relay_works_from_the_first_moment_of_the_first_start() {
    let mut bench = Bench::new(&listening("astm"));
    bench.lab.break_disk(Fault::StallSync);
    bench.spawn();
    bench.pass_results(3);
    bench.lab.mend_disk(Fault::StallSync);
    bench.lab.agent.as_mut().unwrap().wait_for_line(" started: ");
    bench.lab.connect("astm").send_astm("S1");
    bench.lab.stop();
    bench.lab.start();
    bench.pass_results(1);
    let events = bench.lab.messages_at_end();
    assert_eq!(column(&events, "/context/control_id"), ["0", "1", "2", "", "0"]);
    assert_eq!(events[0]["context"]["patient_refs"], events[4]["context"]["patient_refs"]);
}

#[test]
fn relay_runs_on_an_outbox_that_cannot_be_opened_and_the_rest_follows_when_it_can() {
    let mut bench = Bench::new(&(listening("astm") + "[monitoring]\nlisten = \"127.0.0.1:0\""));
    std::fs::create_dir_all(bench.lab.path("data/outbox.db")).unwrap();
    bench.spawn_as(&mut bench.lab.command(&["run"]));
    bench.lab.agent.as_mut().unwrap().wait_for_line("the outbox is not open yet");
    bench.pass_results(3);
    assert_eq!(bench.lab.status()["healthy"], false);
    assert_eq!(
        Message::new("GET /health HTTP/1.1", "").send(&bench.lab.address("monitoring")).status(),
        503
    );

    std::fs::remove_dir(bench.lab.path("data/outbox.db")).unwrap();
    bench.lab.agent.as_mut().unwrap().wait_for_line(" started: ");
    bench.lab.connect("astm").send_astm("S1");
    assert!(total(&bench.lab.gaps("hl7"), "/context/events") >= 3);
    assert_eq!(bench.lab.status()["healthy"], true);
}

#[test]
fn relay_runs_with_a_damaged_key_and_stores_nothing_under_another() {
    let mut bench = Bench::started("");
    bench.lab.stop();
    std::fs::write(bench.lab.path("data/pseudonym.key"), "").unwrap();
    bench.spawn();
    bench.lab.wait_for_problem("cannot read the pseudonym key");
    bench.pass_results(3);
    bench.end(Signal::TERM);
    std::fs::remove_file(bench.lab.path("data/pseudonym.key")).unwrap();
    bench.lab.start();
    assert!(bench.lab.messages_at_end().is_empty());
    assert!(total(&bench.lab.gaps("hl7"), "/context/events") >= 3);
}

#[test]
#[ignore = "mounts a disk image"]
fn relay_starts_on_a_frozen_disk_and_on_a_full_one() {
    let mut bench = Bench::new("");
    let disk = Disk::mount(&bench.lab.path("data"), 64);
    for runs in 1..=2 {
        let frozen = disk.freeze();
        bench.spawn();
        bench.pass_results(3);
        // Only an agent that has run here before has a lock file, by which it is found.
        if runs == 2 {
            assert_eq!(bench.lab.status()["running"], true);
        }
        drop(frozen);
        assert_eq!(bench.lab.messages_at_end().len(), 3 * runs);
    }

    let filler = disk.fill(0);
    std::fs::remove_file(bench.lab.path("data/ballast")).unwrap();
    std::io::copy(
        &mut std::io::repeat(1),
        &mut std::fs::File::options().append(true).open(&filler).unwrap(),
    )
    .unwrap_err();
    bench.spawn();
    bench.pass_results(3);
    std::fs::remove_file(filler).unwrap();
    wait_until("the ballast", || bench.lab.path("data/ballast").exists());
    wait_until("health", || bench.lab.run(&["status"]).code == Some(0));
}

#[test]
#[ignore = "mounts a disk image"]
fn status_reaches_an_agent_that_started_on_a_read_only_disk_and_names_the_cause() {
    let mut bench = Bench::new("");
    let disk = Disk::mount(&bench.lab.path("data"), 64);
    bench.lab.start();
    // The kill leaves an address on the disk that is no longer the agent's.
    bench.end(Signal::KILL);
    disk.remount("ro");
    bench.spawn();
    bench.pass_results(3);
    bench.lab.wait_for_problem("outbox.db: Read-only file system");
    disk.remount("rw");
    bench.lab.agent.as_mut().unwrap().wait_for_line(" started: ");
    bench.lab.stop();
    assert!(total(&bench.lab.gaps("hl7"), "/context/events") >= 3);
}

#[test]
fn relay_runs_while_the_outbox_is_migrated_or_repaired() {
    let to_version_1 = |lab: &Lab| {
        let database = rusqlite::Connection::open(lab.path("data/outbox.db")).unwrap();
        database
            .execute_batch("ALTER TABLE held DROP COLUMN is_raw; PRAGMA user_version = 1")
            .unwrap();
    };
    let damage = |lab: &Lab| std::fs::write(lab.path("data/outbox.db"), [0x55; 8192]).unwrap();
    for change in [&to_version_1 as &dyn Fn(&Lab), &damage] {
        let mut bench = Bench::started("");
        bench.lab.stop();
        change(&bench.lab);
        bench.lab.break_disk(Fault::StallSync);
        bench.spawn();
        bench.pass_results(3);
        bench.lab.mend_disk(Fault::StallSync);
        assert_eq!(bench.lab.messages_at_end().len(), 3);
    }
}

#[test]
fn blocking_relay_lets_nothing_through_before_the_outbox_is_open() {
    let mut bench = Bench::started("on_outbox_failure = \"block\"");
    bench.lab.kill();
    bench.lab.break_disk(Fault::StallSync);
    bench.lab.break_disk(Fault::FailWrite);
    bench.spawn();
    bench.lab.mend_disk(Fault::StallSync);
    bench.lab.wait_for_problem("the outbox failed");
    assert!(wire::connect(&bench.address).is_closed());

    bench.lab.break_disk(Fault::StallSync);
    bench.lab.mend_disk(Fault::FailWrite);
    bench.lab.kill();
    bench.spawn();
    let (mut analyzer, mut lis) = bench.ends();
    analyzer.put(mllp(hl7_result("1")));
    lis.set_read_timeout(Some(std::time::Duration::from_millis(600))).unwrap();
    lis.try_exchange(&[]).unwrap_err();
    bench.lab.mend_disk(Fault::StallSync);
    assert_eq!(wire::with_timeouts(lis).read_through(b"\x1c\r").unwrap(), mllp(hl7_result("1")));
    wait_until("its event", || !messages(&bench.lab.events()).is_empty());
}
