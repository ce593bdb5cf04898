//! An agent in `relay` mode, whose analyzer and LIS are played by the test.

use std::net::{TcpListener, TcpStream};

use super::wire::{Analyzer, hl7_ack, hl7_result, mllp};
use super::{Lab, between, wire};

pub(crate) const ANY_PORT: &str = "listen = \"127.0.0.1:0\"";

/// Starts a relay that the analyzer connects to. Also returns the listener that acts as the LIS.
pub(crate) fn relay(protocol: &str, more: &str) -> (Lab, TcpListener) {
    let (settings, lis) = settings(protocol);
    (Lab::started(&(settings + more)), lis)
}

pub(crate) fn both_ends(lab: &Lab, id: &str, lis: &TcpListener) -> (TcpStream, TcpStream) {
    (lab.connect(id), wire::accept(lis))
}

/// One result and its ACK, which must both pass.
#[track_caller]
pub(crate) fn exchange(
    analyzer: &mut (impl Analyzer + ?Sized),
    lis: &mut (impl Analyzer + ?Sized),
    id: &str,
) {
    analyzer.pass(lis, mllp(hl7_result(id)));
    lis.pass(analyzer, hl7_ack("AA", id));
}

/// The settings of a relay whose id is its protocol's name. Also returns the listener that acts as
/// the LIS.
pub(crate) fn settings(protocol: &str) -> (String, TcpListener) {
    let (lis, address) = wire::listen();
    (between("relay", protocol, ANY_PORT, &format!("connect = \"{address}\"")), lis)
}
