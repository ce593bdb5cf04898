//! An agent in `relay` mode, whose analyzer and LIS are played by the test.

use std::net::{TcpListener, TcpStream};

use super::{Lab, between, wire};

pub(crate) const ANY_PORT: &str = "listen = \"127.0.0.1:0\"";

/// Starts a relay that the analyzer connects to. Also returns the listener that acts as the LIS.
pub(crate) fn relay(protocol: &str, more: &str) -> (Lab, TcpListener) {
    let (lis, address) = wire::listen();
    (
        Lab::started(
            &(between("relay", protocol, ANY_PORT, &format!("connect = \"{address}\"")) + more),
        ),
        lis,
    )
}

pub(crate) fn both_ends(lab: &Lab, id: &str, lis: &TcpListener) -> (TcpStream, TcpStream) {
    (lab.connect(id), wire::accept(lis))
}
