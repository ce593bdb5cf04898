//! `from`: who may connect. Each client binds its own loopback address.
#![cfg(target_os = "linux")]

use std::io::Write;
use std::net::{SocketAddr, TcpStream};

use rustix::net::{AddressFamily, SocketType, bind, connect, socket};

use crate::support::wire::{self, Analyzer, hl7_ack, hl7_result, mllp};
use crate::support::{Lab, Ran, between, column, instrument, messages, with_code};

const LISTEN: &str = r#"listen = "127.0.0.1:0", from = ["127.0.0.2", "127.0.3.0/24"]"#;

/// Returns `None` if the agent resets the connection before `connect` returns.
fn connect_from(client: &str, address: &str) -> Option<TcpStream> {
    let socket = socket(AddressFamily::INET, SocketType::STREAM, None).unwrap();
    bind(&socket, &SocketAddr::new(client.parse().unwrap(), 0)).unwrap();
    connect(&socket, &address.parse::<SocketAddr>().unwrap()).ok()?;
    Some(wire::with_timeouts(socket.into()))
}

#[track_caller]
fn assert_refused(client: &str, address: &str) {
    if let Some(mut stranger) = connect_from(client, address) {
        let _ = stranger.write_all(&mllp(hl7_result("stranger")));
        assert!(stranger.is_closed());
    }
}

#[test]
fn stranger_reaches_neither_side_of_a_relay_and_disturbs_no_one() {
    let mut lab = Lab::started(&between("relay", "hl7", LISTEN, LISTEN));
    let (link, lis_link) = (lab.address("hl7"), lab.other_address("hl7"));
    let mut lis = connect_from("127.0.3.9", &lis_link).unwrap();
    let late_stranger = connect_from("127.0.0.5", &lis_link);
    let mut analyzer = connect_from("127.0.0.2", &link).unwrap();
    (0..3).for_each(|_| assert_refused("127.0.0.4", &link));
    analyzer.pass(&mut lis, mllp(hl7_result("1")));
    lis.pass(&mut analyzer, hl7_ack("AA", "1"));
    assert!(late_stranger.is_none_or(|mut stranger| stranger.is_closed()));
    assert_eq!(lab.status()["healthy"], true);

    assert_eq!(column(&lab.messages_at_end(), "/context/control_id"), ["1"]);
    let refusals = with_code(&lab.events(), "LINK_CONNECTION_REFUSED");
    let count = |address: &str| -> u64 {
        let own =
            refusals.iter().filter(|event| event["context"]["peer"].to_string().contains(address));
        own.map(|event| event["context"]["count"].as_u64().unwrap_or(1)).sum()
    };
    assert_eq!((count("127.0.0.4:"), count("127.0.0.5:")), (3, 1));
}

#[test]
fn scan_from_many_addresses_gives_few_events() {
    let monitoring = "[monitoring]\nlisten = \"127.0.0.1:0\"\nfrom = \"127.0.0.2\"";
    let mut lab = Lab::started(&(instrument("hl7", LISTEN) + monitoring));
    let address = lab.address("hl7");
    (1..=200).for_each(|host| assert_refused(&format!("127.0.9.{host}"), &address));
    assert_refused("127.0.0.1", &lab.address("monitoring"));
    lab.stop();
    let refusals = with_code(&lab.events(), "LINK_CONNECTION_REFUSED");
    assert!(refusals.len() < 25 && column(&refusals, "/entity_id").contains(&"monitoring"));
    assert!(messages(&lab.events()).is_empty());
}

#[test]
fn list_that_cannot_be_meant_is_refused_with_its_cause() {
    for (link, cause) in [
        (r#"listen = "0.0.0.0:1", from = []"#, "lists no address"),
        (r#"listen = "0.0.0.0:1", from = ["chem.lab"]"#, "\"chem.lab\" is not an IP address"),
        (r#"listen = "0.0.0.0:1", from = "10.0.0.0/33""#, "is not an IP address or a network"),
        (r#"listen = "0.0.0.0:1", from = "0.0.0.0""#, "no client has the address"),
        (r#"connect = "10.0.0.1:1", from = "10.0.0.1""#, "only to a link that listens"),
    ] {
        Lab::new(&instrument("hl7", link)).run(&["check"]).fails(78, cause);
    }
}

#[test]
fn instrument_add_offers_the_list_and_warns_without_one() {
    let lab = Lab::new("");
    let add = |flags: &str, answers: &str| {
        let args = format!("instrument add --protocol hl7 {flags}");
        Ran::fed(&mut lab.command(&args.split(' ').collect::<Vec<_>>()), answers).ok().stderr
    };
    add(
        "--listen 0.0.0.0:1 --lis listen:0.0.0.0:2",
        "relay\na\nchem\n10.1.2.30, 10.1.3.0/24\n10.9.0.1\n",
    );
    add("--id b --mode answer --listen 0.0.0.0:3 --from 10.0.0.1 --from 10.0.0.2", "");
    assert!(add("--listen 0.0.0.0:4", "answer\nc\n").contains("any machine on the network"));
    let text = std::fs::read_to_string(lab.path("labtap.toml")).unwrap();
    for line in [
        r#"link = { listen = "0.0.0.0:1", from = ["10.1.2.30", "10.1.3.0/24"] }"#,
        r#"lis = { listen = "0.0.0.0:2", from = ["10.9.0.1"] }"#,
        r#"link = { listen = "0.0.0.0:3", from = ["10.0.0.1", "10.0.0.2"] }"#,
        r#"link = { listen = "0.0.0.0:4" }"#,
    ] {
        assert!(text.contains(line), "{text}");
    }
}
