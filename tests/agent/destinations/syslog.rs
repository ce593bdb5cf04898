//! ATNA and plain syslog.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Read};
use std::process::Command;

use tempfile::TempDir;

use crate::support::tls::Authority;
use crate::support::wire::{self, Analyzer};
use crate::support::{Daemon, Engine, Lab, Store, listening, run, sha256, shared, wait_until};

fn destination(url: &str) -> String {
    format!("[[destination]]\nid = \"syslog\"\nkind = \"syslog\"\nurl = \"{url}\"\n")
}

/// A real rsyslog with its default limits. It writes each message's parts with a tab between.
struct Rsyslog {
    server: Option<Daemon>,
    port: u16,
    folder: TempDir,
}

impl Rsyslog {
    fn new(authority: Option<&Authority>) -> Self {
        let rsyslog =
            Self { server: None, port: wire::free_port(), folder: TempDir::new().unwrap() };
        let (files, driver) = authority.map_or_else(Default::default, |authority| {
            let [ca, certificate, key] = ["ca.pem", "server.pem", "server.key"].map(|name| authority.path(name));
            (
                format!("DefaultNetstreamDriverCAFile={ca:?} DefaultNetstreamDriverCertFile={certificate:?} DefaultNetstreamDriverKeyFile={key:?}"),
                r#"StreamDriver.Name="gtls" StreamDriver.Mode="1" StreamDriver.AuthMode="x509/certvalid""#,
            )
        });
        let (folder, port) = (rsyslog.folder.path().display(), rsyslog.port);
        let settings = format!(
            r#"global(workDirectory="{folder}" {files})
            module(load="imtcp" {driver})
            input(type="imtcp" address="127.0.0.1" port="{port}" ruleset="audit")
            template(name="parts" type="string" string="%pri%\t%app-name%\t%msgid%\t%structured-data%\t%msg%\n")
            ruleset(name="audit") {{ action(type="omfile" file="{folder}/messages" template="parts") }}"#
        );
        std::fs::write(rsyslog.folder.path().join("conf"), settings).unwrap();
        rsyslog
    }

    fn start(&mut self) {
        let mut command = Command::new("/usr/sbin/rsyslogd");
        self.server = Some(Daemon::spawn(
            command.args(["-n", "-iNONE", "-f"]).arg(self.folder.path().join("conf")),
            &self.folder.path().join("out"),
        ));
    }

    fn messages(&self) -> Vec<[String; 5]> {
        let text = std::fs::read_to_string(self.folder.path().join("messages")).unwrap_or_default();
        let whole = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        whole
            .filter_map(|line| {
                line.splitn(5, '\t').map(String::from).collect::<Vec<_>>().try_into().ok()
            })
            .collect()
    }
}

#[test]
#[ignore = "needs rsyslog, xmllint and ../shared/corpus"]
fn atna_reaches_rsyslog_with_a_client_certificate_and_is_valid_dicom() {
    let authority = Authority::new();
    let mut rsyslog = Rsyslog::new(Some(&authority));
    rsyslog.start();
    let to = destination(&format!("tls://127.0.0.1:{}", rsyslog.port)) + &authority.trusted();
    let anonymous = Lab::started(&to);
    anonymous.wait_for_problem("cannot reach");
    assert!(anonymous.status()["destinations"][0]["backlog"] != 0 && rsyslog.messages().is_empty());
    drop(anonymous);

    let to = to + &authority.client_identity();
    let (lab, store) = (Lab::started(&(listening("hl7") + &to)), Store::on(Engine::Sqlite, &to));
    lab.connect("hl7").send_hl7("from-the-agent");
    crate::support::exports::of_every_kind(&store);
    let encoded = |line| {
        crate::support::Ran::fed(Command::new("base64").arg("-w0"), sha256(line)).ok().stdout
    };
    let hashes: Vec<_> = (lab.lines() + &store.lines()).lines().map(encoded).collect();
    wait_until("every event", || {
        let all: String = rsyslog.messages().into_iter().map(|[.., xml]| xml).collect();
        hashes.iter().all(|hash| all.contains(&format!("type=\"hash\" value=\"{hash}\"")))
    });
    let mut xmllint = Command::new("xmllint");
    xmllint.args(["--noout", "--nonet", "--schema"]).arg(shared("corpus/dicom2017c.xsd"));
    for (number, [priority, app, kind, _, xml]) in rsyslog.messages().into_iter().enumerate() {
        assert_eq!([priority, app, kind], ["85", "labtap", "IHE+RFC-3881"]);
        assert!(!xml.contains("Okafor") && xml.matches("Patient Number").count() <= 1);
        std::fs::write(lab.path(&format!("{number}.xml")), xml).unwrap();
        xmllint.arg(lab.path(&format!("{number}.xml")));
    }
    run(&mut xmllint).ok();
    let result = rsyslog
        .messages()
        .into_iter()
        .map(|[.., xml]| xml)
        .find(|xml| xml.contains("S-from-the-agent"))
        .unwrap();
    assert!(
        result.contains("<EventID csd-code=\"110107\"")
            && result.contains("ParticipantObjectID=\"pt_")
    );
}

#[test]
#[ignore = "needs rsyslog"]
fn json_reaches_rsyslog_whole_through_its_being_killed_under_load() {
    let mut rsyslog = Rsyslog::new(None);
    rsyslog.start();
    let lab = Lab::started(
        &(listening("hl7") + &destination(&format!("tcp://127.0.0.1:{}", rsyslog.port))),
    );
    let load = crate::support::load::Load::start(&lab, &["hl7"]);
    for _ in 0..3 {
        let before = rsyslog.messages().len();
        wait_until("more messages", || rsyslog.messages().len() > before + 50);
        rsyslog.server = None;
        load.wait_for_more(20);
        // The kill may have cut a line short. Keep the next line from being joined to it.
        crate::support::append(&rsyslog.folder.path().join("messages"), "\n");
        rsyslog.start();
    }
    load.finish();
    let lines = lab.lines();
    wait_until("every line", || {
        let taken: HashSet<_> = rsyslog
            .messages()
            .into_iter()
            .filter(|[.., data, line]| data.contains(&sha256(line)))
            .map(|[.., line]| line)
            .collect();
        lines.lines().all(|line| taken.contains(line))
    });
}

#[test]
fn what_a_broken_connection_swallowed_is_sent_again_with_no_new_event_to_prompt_it() {
    let (listener, address) = wire::listen();
    let lab = Lab::started(&(listening("hl7") + &destination(&format!("tcp://{address}"))));
    let (unread, mut link) = (wire::accept(&listener), lab.connect("hl7"));
    link.send_hl7("1");
    lab.wait_until_delivered();
    drop(unread);
    let mut again = BufReader::new(wire::accept(&listener));
    for (line, seq) in lab.lines().lines().zip(1..) {
        let mut length = Vec::new();
        again.read_until(b' ', &mut length).unwrap();
        let message = std::io::read_to_string(
            (&mut again).take(str::from_utf8(&length).unwrap().trim().parse().unwrap()),
        )
        .unwrap();
        assert!(
            message.starts_with("<110>1 20")
                && message.ends_with(&format!("seq=\"{seq}\" hash=\"{}\"] {line}", sha256(line))),
            "{message}"
        );
    }
}

#[test]
fn settings_that_do_not_suit_the_kind_are_refused() {
    for (settings, saying) in [
        (destination("tcp://audit.example"), "allow_plain"),
        (destination("https://audit.example"), "tls://"),
        (destination("tls://audit.example") + "token_file = \"t\"", "no such key"),
        (
            format!("payloads = \"forward\"\n{}", destination("tls://audit.example")),
            "only a store takes payloads",
        ),
    ] {
        Lab::new(&settings).run(&["check"]).fails(78, saying);
    }
}
