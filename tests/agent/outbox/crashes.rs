//! Kills the agent and the store at random, under load.

use crate::support::load::Load;
use crate::support::{Lab, Store, listening};

#[test]
fn random_kills_lose_repeat_and_reorder_nothing_that_was_acknowledged() {
    let mut store = Store::started();
    let mut lab = Lab::started(&(listening("hl7") + &listening("astm") + &store.destination()));
    let (load, mut random) =
        (Load::start(&lab, &["hl7", "hl7", "hl7", "astm", "astm"]), fastrand::Rng::with_seed(2));
    for _ in 0..24 {
        load.wait_for_more(random.usize(10..150));
        let victims = random.u8(1..=3);
        if victims & 1 > 0 {
            store.kill();
        }
        if victims & 2 > 0 {
            load.detach();
            lab.kill();
            lab.start();
            load.attach(&lab);
        }
        if victims & 1 > 0 {
            store.start();
        }
    }
    load.finish().assert_all_stored(&mut lab, &store);
}
