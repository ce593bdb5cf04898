//! An `answer` link on a disk that stalls, fails or is slow.

use std::time::{Duration, Instant};

use crate::support::bad_disk::Fault;
use crate::support::wire::{Analyzer, hl7_result, mllp};
use crate::support::{Lab, listening};

fn started_on_bad_disk() -> Lab {
    let mut lab = Lab::new(&listening("hl7"));
    lab.start_as(&mut lab.on_bad_disk());
    lab
}

#[test]
fn message_is_acknowledged_only_once_its_stalled_sync_ends() {
    let lab = started_on_bad_disk();
    let mut link = lab.connect("hl7");
    link.send_hl7("1");
    lab.break_disk(Fault::StallSync);
    link.put(mllp(hl7_result("2")));
    let patience = link.read_timeout().unwrap();
    link.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
    link.try_ack().unwrap_err();
    link.set_read_timeout(patience).unwrap();
    lab.mend_disk(Fault::StallSync);
    assert_eq!(link.ack(), "AA|2");
}

#[test]
fn message_whose_write_fails_is_not_accepted() {
    let lab = started_on_bad_disk();
    let mut link = lab.connect("hl7");
    link.send_hl7("1");
    lab.break_disk(Fault::FailWrite);
    link.put(mllp(hl7_result("2")));
    assert_ne!(link.try_ack().ok().as_deref(), Some("AA|2"));
    lab.mend_disk(Fault::FailWrite);
    lab.wait_for("AUDIT_WRITE_FAILED", 1);
}

#[test]
fn agent_starts_on_a_disk_whose_reads_are_slow() {
    let mut lab = started_on_bad_disk();
    lab.stop();
    lab.break_disk(Fault::SlowRead);
    let before = Instant::now();
    lab.start_as(&mut lab.on_bad_disk());
    assert!(before.elapsed() >= Duration::from_millis(200));
    lab.mend_disk(Fault::SlowRead);
    lab.connect("hl7").send_hl7("1");
}

#[test]
fn message_is_not_acknowledged_if_the_agent_dies_before_its_sync() {
    let mut lab = started_on_bad_disk();
    let mut link = lab.connect("hl7");
    link.send_hl7("1");
    lab.break_disk(Fault::DieAtSync);
    link.put(mllp(hl7_result("2")));
    assert!(link.is_closed());
    assert_eq!(lab.agent.as_mut().unwrap().wait(), None);
}
