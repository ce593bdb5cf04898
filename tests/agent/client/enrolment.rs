//! Enrolment: from a store with no certificate and a PC with no configuration, to a delivered
//! message.

use serde_json::{Value, json};

use crate::support::http::{Message, serve};
use crate::support::tls::Authority;
use crate::support::wire::Analyzer;
use crate::support::{
    Engine, Lab, Pty, Ran, Store, column, holds, listening, messages, wait_until,
};

on_both_engines!(code_works_as_often_as_it_allows_and_each_agent_gets_its_own_credential);

fn invite(store: &Store, more: &[&str]) -> String {
    let code = store.run(&[&["invite", "--url", &store.url], more].concat()).ok().stdout;
    assert_eq!(code.split_whitespace().count(), 1);
    code.trim().into()
}

fn new_pc() -> Lab {
    let lab = Lab::new("");
    std::fs::remove_file(lab.path("labtap.toml")).unwrap();
    lab
}

fn enrol(lab: &Lab, code: &str) -> Ran {
    lab.run(&["enroll", code, "--site", "SITE-E", "--data-dir", lab.path("data").to_str().unwrap()])
}

const ADD: [&str; 10] = [
    "instrument",
    "add",
    "--id",
    "hl7",
    "--protocol",
    "hl7",
    "--mode",
    "answer",
    "--listen",
    "127.0.0.1:0",
];

fn code_works_as_often_as_it_allows_and_each_agent_gets_its_own_credential(engine: Engine) {
    let mut store = Store::on(engine, "");
    store.stop();
    store.flags = vec!["--tls".into()];
    store.start();
    let (code, mut labs) = (invite(&store, &["--uses", "2"]), [new_pc(), new_pc()]);
    for (lab, id) in labs.iter_mut().zip(["1", "2"]) {
        enrol(lab, &code).ok();
        lab.run(&ADD).ok();
        lab.start();
        lab.connect("hl7").send_hl7(id);
        lab.wait_until_delivered();
        lab.run(&["doctor"]).ok();
    }
    let third = new_pc();
    enrol(&third, &code).fails(1, "used up");
    assert!(store.url.starts_with("https://") && !third.path("labtap.toml").exists());
    let found = crate::support::parse_lines(
        &store.run(&["export", "--filter", "patientId=MRN778812"]).ok().stdout,
    );
    assert_eq!(column(&found, "/site_id"), ["SITE-E", "SITE-E"]);
    assert!(!holds(&store.run(&["export"]).ok().bytes, &code));

    store.run(&["token", "revoke", "--id", "2"]).ok();
    labs.iter().for_each(|lab| lab.connect("hl7").send_hl7("3"));
    labs[0].wait_for_problem("401");
    labs[1].wait_until_delivered();
    // After enrolling with a new code, the agent keeps its name, and so also its stream and
    // backlog.
    assert!(enrol(&labs[0], &invite(&store, &[])).ok().stdout.contains("has taken it up"));
    labs[0].wait_until_delivered();
    assert_eq!(messages(&store.events()).len(), 4);
}

#[test]
fn expired_revoked_and_damaged_codes_are_refused() {
    let (store, lab) = (Store::started(), new_pc());
    enrol(&lab, &invite(&store, &["--expires", "1ms"])).fails(1, "expired");
    let code = invite(&store, &[]);
    enrol(&lab, &code[..code.len() - 3]).fails(1, "not a whole enrolment code");
    store.run(&["invite", "--revoke-all"]).ok();
    enrol(&lab, &code).fails(1, "refuses this code");
    store.run(&["invite", "--url", "http://audit.example"]).fails(1, "https://");
}

#[test]
fn secret_is_not_sent_to_a_server_that_lacks_the_authority_or_only_shows_it() {
    let (mut real, other) = (Store::started_with(&["--tls"]), Authority::new());
    let code = invite(&real, &[]);
    real.stop();
    // This server has the real store's database, so it offers the right certificate authority. But
    // its own certificate is not signed with that authority's key.
    real.flags = ["--tls-cert", &other.path("server.pem"), "--tls-key", &other.path("server.key")]
        .map(Into::into)
        .into();
    real.start();
    enrol(&new_pc(), &code).fails(1, "UnknownIssuer");
    real.stop();

    let mut stranger = Store::new(None);
    (stranger.url, stranger.flags) = (real.url.clone(), vec!["--tls".into()]);
    stranger.start();
    enrol(&new_pc(), &code).fails(1, "fingerprint");
    assert!(stranger.own_events("AUTHORIZATION_FAILED").is_empty());
    stranger.stop();

    real.start();
    enrol(&new_pc(), &invite(&real, &["--ca", &other.path("ca.pem")])).ok();
    real.stop();
    real.flags = vec!["--tls".into()];
    real.start();
    enrol(&new_pc(), &code).ok();
}

#[test]
fn invited_name_joins_the_running_stores_certificate_and_a_proxy_is_kept() {
    let store = Store::started_with(&["--tls"]);
    let address = store.address().to_owned();
    let proxy = serve(move |request, client| {
        assert!(request.head.starts_with("CONNECT audit.example:8443 "));
        crate::support::tls::tunnel(client, &address)
    });
    let (code, mut lab) =
        (store.run(&["invite", "--url", "https://audit.example:8443"]).ok().stdout, Lab::new(""));
    lab.run(&["enroll", code.trim(), "--site", "S", "--proxy", &proxy]).ok();
    lab.start();
    lab.wait_until_delivered();
}

#[test]
fn listener_beyond_loopback_speaks_tls_unasked() {
    let mut store = Store::new(None);
    store.url = "http://0.0.0.0:0".into();
    store.start();
    assert!(store.url.starts_with("https://"));
}

#[test]
fn configuration_that_exists_keeps_its_comments_and_instruments() {
    let (store, lab) = (
        Store::started(),
        Lab::new(&format!("# Ask the vendor before changing this.\n{}", listening("astm"))),
    );
    enrol(&lab, &invite(&store, &[])).ok();
    let text = std::fs::read_to_string(lab.path("labtap.toml")).unwrap();
    assert!(
        text.contains("# Ask the vendor")
            && text.contains(&listening("astm"))
            && text.contains("SITE-E"),
        "{text}"
    );
    lab.run(&["check"]).ok();
}

#[test]
fn instrument_is_added_by_questions_and_a_bad_one_leaves_the_file_alone() {
    let lab = Lab::started("");
    let answers = format!(
        "nonsense\nserial:{}\nn\n19200 7E1\nastm\nrelay\n127.0.0.1:9\nchem \"1\"\n",
        lab.path("tty").display()
    );
    Ran::fed(&mut lab.command(&["instrument", "add"]), answers).ok();
    let before = std::fs::read_to_string(lab.path("labtap.toml")).unwrap();
    assert!(
        before.contains("baud = 19200, data_bits = 7, parity = \"even\"")
            && before.contains("lis = { connect = \"127.0.0.1:9\" }"),
        "{before}"
    );
    assert_eq!(lab.link("chem \"1\"")["mode"], "relay");

    lab.run(&ADD.map(|word| if word == "answer" { "relay" } else { word })).fails(1, "give --lis");
    lab.run(&[&ADD[..3], &["chem \"1\""], &ADD[4..]].concat()).fails(78, "used twice");
    assert_eq!(std::fs::read_to_string(lab.path("labtap.toml")).unwrap(), before);
    crate::support::run(&mut crate::support::labtap(&["instrument", "ports"])).ok();
}

#[test]
fn instrument_add_offers_what_a_probe_finds() {
    let lab = Lab::new("");
    let mut line = Pty::plug_in(&lab.path("tty"));
    let mut command =
        lab.command(&["instrument", "add", "--serial", lab.path("tty").to_str().unwrap()]);
    let asking = std::thread::spawn(move || Ran::fed(&mut command, "y\ny\nanswer\ncounter\n"));
    wait_until("the probe", || {
        line.put(crate::support::wire::mllp(crate::support::wire::hl7_result("1")));
        asking.is_finished()
    });
    assert!(asking.join().unwrap().ok().stderr.contains("found HL7"));
    assert!(
        std::fs::read_to_string(lab.path("labtap.toml"))
            .unwrap()
            .contains("id = \"counter\"\nprotocol = \"hl7\"")
    );
}

#[test]
fn reply_that_is_no_credential_writes_no_configuration() {
    let (store, lab) = (Store::started(), new_pc());
    let url = serve(|_, _| Some(Message::reply("200 OK", "<html>Sign in</html>")));
    enrol(&lab, store.run(&["invite", "--url", &url]).ok().stdout.trim()).fails(1, "no credential");
    assert!(!lab.path("labtap.toml").exists());
    assert_eq!(store.call("", "POST /v1/enroll", &json!({ "secret": 1 })).status(), 400);
    assert_eq!(store.call("", "GET /v1/authority/x", &Value::Null).status(), 400);
}
