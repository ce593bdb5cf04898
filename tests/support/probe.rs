//! Runs `labtap probe`.

use std::net::TcpStream;

use super::{Daemon, Lab, wire};

pub(crate) fn start(lab: &Lab, flags: &[&str]) -> Daemon {
    Daemon::spawn(
        lab.command(&["probe"]).args(flags).current_dir(lab.path("")),
        &lab.path("probe.out"),
    )
}

/// Returns the `[[instrument]]` block that the probe printed, and checks that it is valid.
pub(crate) fn block(lab: &Lab, mut probe: Daemon) -> String {
    assert_eq!(probe.wait(), Some(0));
    let output = probe.output();
    let block = output[output.find("[[instrument]]").unwrap()..].to_owned();
    lab.configure(&block);
    lab.run(&["check"]).ok();
    block
}

pub(crate) fn over_tcp(lab: &Lab, flags: &[&str], instrument: impl FnOnce(TcpStream)) -> String {
    let mut probe = start(lab, &[&["--listen", "127.0.0.1:0"], flags].concat());
    let link = wire::connect(&probe.wait_for_line("waiting for traffic on listen "));
    instrument(link.try_clone().unwrap());
    block(lab, probe)
}
