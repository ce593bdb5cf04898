//! Runs the real writer and delivery state through seeded schedules of faults, with payloads, a
//! quota and two stores. The result is checked against a plain list of what was acknowledged.
//! `LABTAP_SCHEDULES` sets the number of schedules.

mod rules;
mod store;
mod world;

use std::ops::Range;

use labtap_protocols::instrument::session::CommitOutcome;
use world::{Action, Network, Settings, World};

use crate::config::PayloadPolicy;

/// The real store is much slower than the one in memory. It runs in one schedule of 50, and in no
/// more than this many.
const MAX_REAL_STORE_SCHEDULES: u64 = 2000;

fn schedule(seed: u64) -> (Settings, Vec<Action>) {
    use Action::*;
    let mut random = fastrand::Rng::with_seed(seed);
    let settings = Settings {
        payloads: random.choice([PayloadPolicy::Local, PayloadPolicy::Forward]).unwrap(),
        quota: random.choice([80 << 10, 120 << 10, 1 << 30]).unwrap(),
        move_step: random.u64(1..4),
    };
    let mut pool = Vec::new();
    for side in [0, 1] {
        pool.extend([
            Capture(side, 100),
            Capture(side, 9000),
            Deliver(side, Network::Works),
            Deliver(side, Network::Works),
        ]);
    }
    pool.push(CaptureBoth(3000));
    // Each schedule uses only some kinds of fault. A fault that excuses a rule is then often absent,
    // so the rule is still tested.
    let networks =
        [Network::LosesRequest, Network::LosesReply, Network::DelaysReply, Network::RefusesSize];
    let mut faults: Vec<_> =
        networks.map(|network| vec![Deliver(random.usize(..2), network)]).into();
    faults.extend([0, 1].map(|to| vec![BackUpStore(to), RestoreStore(to)]));
    faults.extend([vec![Crash], vec![Expire], vec![ImagePc, RestorePc]]);
    pool.extend(faults.into_iter().filter(|_| random.bool()).flatten());
    let mut actions: Vec<_> =
        (0..random.usize(4..28)).map(|_| pool[random.usize(..pool.len())]).collect();
    // A fork needs an image, a delivery and a restore, in that order. By chance alone that is rare.
    if random.u8(..5) == 0 {
        let middle = actions.len() / 2;
        actions.splice(middle..middle, [Deliver(random.usize(..2), Network::Works), RestorePc]);
        actions.insert(random.usize(..middle), ImagePc);
    }
    (settings, actions)
}

/// Returns how many schedules had a refusal, a fork, and a move that was interrupted.
fn run(seeds: Range<u64>) -> [usize; 3] {
    // Use a folder in memory if there is one. Other tests cover syncs.
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    World::prepare(folder.path(), schedule(0).0);
    let mut reached = [0; 3];
    for seed in seeds {
        let (settings, actions) = schedule(seed);
        let mut world = World::new(
            folder.path(),
            settings,
            seed % 50 == 0 && seed / 50 < MAX_REAL_STORE_SCHEDULES,
        );
        actions.iter().for_each(|action| world.act(*action));
        rules::judge(&mut world).unwrap_or_else(|fault| {
            panic!("seed {seed}: {fault}, with {settings:?} after {actions:?}")
        });
        let has_refused =
            world.messages.iter().any(|message| message.outcome == CommitOutcome::Failed);
        let facts =
            [has_refused, world.history.forks != [0; 2], world.history.has_interrupted_move];
        reached.iter_mut().zip(facts).for_each(|(count, fact)| *count += usize::from(fact));
    }
    reached
}

#[test]
fn nothing_acknowledged_is_lost_repeated_or_reordered_and_every_loss_is_an_event() {
    let schedules: u64 =
        std::env::var("LABTAP_SCHEDULES").map_or(1000, |count| count.parse().unwrap());
    let halves = std::thread::scope(|threads| {
        let halves = [0..schedules / 2, schedules / 2..schedules];
        halves.map(|seeds| threads.spawn(|| run(seeds))).map(|thread| thread.join().unwrap())
    });
    let reached @ [refusals, forks, interrupted] =
        [0, 1, 2].map(|index| halves[0][index] + halves[1][index]);
    println!(
        "{schedules} schedules: {refusals} with a refusal, {forks} with a fork, {interrupted} with an interrupted move"
    );
    assert!(reached.iter().all(|count| *count > 0));
}
