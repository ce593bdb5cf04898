//! Power cuts under load, which lose, tear and reorder the writes that were not synced.
//!
//! `LABTAP_POWER_CUTS` sets the number of cuts in each test, and `LABTAP_POWER_SEED` the seed.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::support::bad_disk::Fault;
use crate::support::disk::Disk;
use crate::support::fixture::{Fixture, Mode};
use crate::support::{Daemon, Lab, system_library, wait_for, wait_until};

/// After this many cuts, a test checks the store and starts afresh, so that no disk fills.
const CUTS_PER_DISK: u64 = 30;

/// The random choices and the totals of one test.
struct Cuts {
    random: Rng,
    made: u64,
    /// The cuts that tore a database or its journal.
    tearing: u64,
    acknowledged: usize,
}

impl Cuts {
    /// Calls `on_new_disk` with the total to reach on that disk, until all cuts are made.
    fn run(name: &str, mut on_new_disk: impl FnMut(&mut Self, u64)) {
        let setting = |name, default| {
            std::env::var(name).map_or(default, |text| text.parse::<u64>().expect(name))
        };
        let (total, seed) = (setting("LABTAP_POWER_CUTS", 10), setting("LABTAP_POWER_SEED", 7));
        let mut cuts = Self { random: Rng::with_seed(seed), made: 0, tearing: 0, acknowledged: 0 };
        let (disks, started) = (total.div_ceil(CUTS_PER_DISK), Instant::now());
        for disk in 1..=disks {
            on_new_disk(&mut cuts, total * disk / disks);
            println!(
                "{name}: {} cuts, {} tore a database or journal, {} messages acknowledged, {:.1?}",
                cuts.made,
                cuts.tearing,
                cuts.acknowledged,
                started.elapsed()
            );
        }
        assert!(cuts.tearing > 0, "no cut tore a write");
    }

    /// A kill at a random moment often finds everything synced, so every other cut is at a sync.
    fn is_next_at_sync(&self) -> bool {
        self.made.is_multiple_of(2)
    }

    /// Ends a process that obeys `lab`'s fault flags, and cuts the power to its disk.
    fn cut(&mut self, mut process: Daemon, lab: &Lab, disk: &Disk) {
        if self.is_next_at_sync() {
            lab.break_disk(Fault::DieAtSync);
            assert_eq!(process.wait(), None, "{}", process.output());
            lab.mend_disk(Fault::DieAtSync);
        }
        drop(process);
        // Files that are never synced, such as SQLite's index, tear in every cut and prove nothing.
        let is_database =
            |path: &Path| path.extension().is_some_and(|end| end == "db" || end == "db-wal");
        let torn = disk.lose_power(&mut self.random);
        self.tearing += u64::from(torn.iter().any(|path| is_database(path)));
        self.made += 1;
    }

    fn cut_during_recovery(&mut self, agent: &mut Command, lab: &Lab, disk: &Disk) {
        let delay = if self.is_next_at_sync() {
            // Set before the start, because an agent with no traffic soon stops syncing.
            lab.break_disk(Fault::DieAtSync);
            0
        } else {
            self.random.u64(..60)
        };
        let process = Daemon::spawn(agent, &lab.path("agent.out"));
        std::thread::sleep(Duration::from_millis(delay));
        self.cut(process, lab, disk);
    }
}

fn lose_power_under_load(mode: Mode, command: impl Fn(&Lab) -> Command) {
    Cuts::run(&format!("{mode:?}"), |cuts, goal| {
        let mut bench = Fixture::new(mode);
        let disk = Disk::mount(&bench.lab.path("data"), 64);
        // The store is down, so the only copy of what was acknowledged is on this disk.
        bench.store.stop();
        bench.lab.start_as(&mut command(&bench.lab));
        let (load, lab) = (bench.load(), &mut bench.lab);
        while cuts.made < goal {
            load.wait_for_more(cuts.random.usize(10..80));
            load.detach();
            cuts.cut(lab.agent.take().unwrap(), lab, &disk);
            if cuts.made < goal && cuts.random.u8(..3) == 0 {
                cuts.cut_during_recovery(&mut command(lab), lab, &disk);
            }
            lab.start_as(&mut command(lab));
            load.attach(lab);
        }
        let sent_log = load.finish();
        bench.store.start();
        bench.assert_all_stored(&sent_log);
        cuts.acknowledged += sent_log.acknowledged();
    });
}

#[test]
#[ignore = "mounts a disk image"]
fn d7_power_loss_loses_nothing_that_an_answering_link_acknowledged() {
    lose_power_under_load(Mode::Answer, Lab::on_bad_disk);
}

#[test]
#[ignore = "mounts a disk image"]
fn d7_power_loss_loses_nothing_that_an_instrument_saw_acknowledged_through_a_relay() {
    lose_power_under_load(Mode::Relay, Lab::on_bad_disk);
}

#[test]
#[ignore = "mounts a disk image, and needs eatmydata"]
#[should_panic(expected = "was acknowledged and is lost")]
fn d7_the_same_test_fails_once_syncing_is_turned_off() {
    lose_power_under_load(Mode::Answer, |lab| {
        let mut command = lab.on_bad_disk();
        let preload = command.get_envs().find(|(name, _)| *name == "LD_PRELOAD");
        // The bad disk comes first, so that it still sees each sync.
        let mut libraries = preload.and_then(|(_, value)| value).unwrap().to_owned();
        libraries.push(":");
        libraries.push(system_library("libeatmydata.so"));
        command.env("LD_PRELOAD", libraries);
        command
    });
}

/// Starts the store with the lab's fault flags. The agent runs without them.
fn start_store_on_bad_disk(bench: &Fixture) -> Daemon {
    let (agent, store) = (bench.lab.on_bad_disk(), &bench.store);
    let mut command = store.command(&["serve", "--listen", store.address()]);
    command.envs(agent.get_envs().filter_map(|(name, value)| Some((name, value?))));
    // Retry, because another test's connection may be using the port for a moment.
    wait_for("the store's port", || {
        let mut server = Daemon::spawn(&mut command, &store.path("store.out"));
        wait_until("the store", || server.output().contains("listening on") || server.has_ended());
        let output = server.output();
        assert!(output.contains("listening on") || output.contains("in use"), "{output}");
        output.contains("listening on").then_some(server)
    })
}

/// The last event that the store has given a receipt for.
fn receipted(lab: &Lab) -> u64 {
    let status = lab.status();
    let backlog = status["destinations"][0]["backlog"].as_u64().unwrap();
    status["outbox"]["seq"].as_u64().unwrap().saturating_sub(backlog)
}

#[test]
#[ignore = "mounts a disk image"]
fn d7_power_loss_under_the_store_loses_nothing_that_it_gave_a_receipt_for() {
    Cuts::run("Store", |cuts, goal| {
        let mut bench = Fixture::started(Mode::Answer);
        let disk = Disk::mount_under(&mut bench.store, 128);
        bench.store.stop();
        let load = bench.load();
        while cuts.made < goal {
            let before = receipted(&bench.lab);
            let server = start_store_on_bad_disk(&bench);
            wait_until("a receipt", || receipted(&bench.lab) > before);
            cuts.cut(server, &bench.lab, &disk);
            // The agent would resend what the store lost, so check the store against its receipts
            // first.
            assert!(bench.store.lines().lines().count() as u64 >= receipted(&bench.lab));
        }
        let sent_log = load.finish();
        bench.store.start();
        bench.assert_all_stored(&sent_log);
        cuts.acknowledged += sent_log.acknowledged();
    });
}
