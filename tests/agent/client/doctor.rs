//! `labtap doctor`, and the other commands that a technician reads.

use std::os::unix::net::UnixDatagram;
use std::process::Command;

use crate::support::http::{Message, serve};
use crate::support::tls::Authority;
use crate::support::wire::{self, Analyzer};
use crate::support::{Daemon, Lab, Store, between, holds, instrument, labtap, listening, run};

#[test]
fn each_fault_fails_its_own_step_and_says_how_to_mend_it() {
    let (store, secured, stranger, (_taken, address)) =
        (Store::started(), Store::started_with(&["--tls"]), Authority::new(), wire::listen());
    let closed = format!("127.0.0.1:{}", wire::free_port());
    let skewed = serve(|_, _| {
        Some(Message::reply("200 OK\r\nDate: Mon, 01 Jan 2001 00:00:00 GMT", r#"{"name":"a"}"#))
    });
    let relay =
        between("relay", "hl7", "listen = \"127.0.0.1:0\"", &format!("connect = {closed:?}"));
    for (settings, step) in [
        ("colour = 1".into(), "configuration"),
        (instrument("hl7", &format!("listen = {address:?}")), "link of \"hl7\""),
        (instrument("astm", "serial = \"/dev/no-such-port\""), "link of \"astm\""),
        (relay, "lis of \"hl7\""),
        ("[[folder]]\nid = \"plates\"\npath = \"absent\"\n".into(), "source \"plates\""),
        (store.destination().replace("/token", "/absent"), "files"),
        // A DNS label this long is refused locally, so no name server is asked.
        (
            store.destination_at("central", &format!("https://{}.invalid", "a".repeat(70))),
            "name lookup",
        ),
        (store.destination_at("central", &format!("http://{closed}")), "connection"),
        (store.destination() + &format!("proxy = \"http://{closed}\"\n"), "proxy"),
        (secured.destination() + &stranger.trusted(), "TLS"),
        (secured.destination_at("central", &store.url), "credential"),
        (store.destination_at("central", &skewed), "clock"),
    ] {
        let said = Lab::new(&settings).run(&["doctor"]).fails(1, "").stdout;
        let failures: Vec<_> = said.split("FAIL  ").skip(1).collect();
        assert!(
            matches!(failures[..], [only] if only.starts_with(step) && only.contains("help: ")),
            "{step}: {said}"
        );
    }
    let lab = Lab::new("");
    std::fs::write(lab.path("data"), "a file where the folder should be").unwrap();
    assert!(lab.run(&["doctor"]).fails(1, "").stdout.contains("FAIL  data directory"));
}

#[test]
fn beside_a_running_agent_it_disturbs_no_link_and_its_files_hold_no_secret() {
    let (store, (lis, address)) = (Store::started(), wire::listen());
    let relay =
        between("relay", "astm", "listen = \"127.0.0.1:0\"", &format!("connect = {address:?}"));
    let offline = store.destination_at("other", "https://audit.example")
        + "offline = true\nproxy = \"http://tech:s3cr3t-pw@proxy.example\"\n";
    let lab = Lab::started(&(listening("hl7") + &relay + &store.destination() + &offline));
    let (mut link, mut relayed) = (lab.connect("hl7"), lab.connect("astm"));
    let mut far_end = wire::accept(&lis);
    link.send_hl7("1");
    let [report, bundle] =
        ["report.txt", "bundle.tar.gz"].map(|name| lab.path(name).display().to_string());
    lab.run(&["doctor", "--report", &report, "--bundle", &bundle]).ok();
    link.send_hl7("2");
    relayed.pass(&mut far_end, "still there");
    assert!(lis.accept().is_err());

    let report = std::fs::read_to_string(report).unwrap();
    assert!(
        ["PASSED", "SITE-T", "Program SHA-256", "accepted as \"bench-1\"", "instrument.hl7.mode"]
            .iter()
            .all(|text| report.contains(text)),
        "{report}"
    );
    let archive = run(Command::new("tar").args(["-xzOf", &bundle])).ok().bytes;
    assert!(holds(&archive, "started: ") && holds(&archive, "\"healthy\""));
    let key = std::fs::read_to_string(lab.path("data/pseudonym.key")).unwrap();
    for secret in ["MRN778812", "Okafor", "S-1", "s3cr3t-pw", &store.token, &key] {
        assert!(!holds(&archive, secret), "{secret}");
    }
}

#[test]
fn monitoring_and_the_live_view_show_messages_and_a_failing_destination() {
    let mut store = Store::started();
    let lab = Lab::started(&format!(
        "[monitoring]\nlisten = \"127.0.0.1:0\"\n{}{}",
        listening("hl7"),
        store.destination()
    ));
    let get = |path| {
        Message::new(&format!("GET {path} HTTP/1.1\r\nHost: agent"), "")
            .send(&lab.address("monitoring"))
    };
    let mut watch = Daemon::spawn(&mut lab.command(&["status", "--watch"]), &lab.path("watch.out"));
    assert_eq!(get("/health").ok().json()["healthy"], true);
    store.stop();
    lab.connect("hl7").send_hl7("1");
    watch.wait_for_line("cannot reach");
    watch.wait_for_line("/min)");
    assert_eq!((get("/health").status(), get("/other").status()), (503, 404));
    let metrics = get("/metrics").ok().text();
    for line in [
        "labtap_healthy 0",
        "labtap_link_messages_total{link=\"hl7\",side=\"link\",protocol=\"hl7\"} 1",
        "labtap_destination_up{destination=\"central\"} 0",
    ] {
        assert!(metrics.lines().any(|known| known == line), "{metrics}");
    }
}

#[test]
fn agent_and_store_tell_systemd_that_they_are_ready_and_keep_its_watchdog_fed() {
    let (lab, store) = (Lab::new(""), Store::new(None));
    for (name, mut command) in [
        ("agent", lab.command(&["run"])),
        ("store", store.command(&["serve", "--listen", "127.0.0.1:0"])),
    ] {
        let systemd = UnixDatagram::bind(lab.path(name)).unwrap();
        systemd.set_read_timeout(Some(crate::support::PATIENCE)).unwrap();
        let _daemon = Daemon::spawn(
            command.env("NOTIFY_SOCKET", lab.path(name)).env("WATCHDOG_USEC", "300000"),
            &lab.path("out"),
        );
        for expected in ["READY=1", "WATCHDOG=1", "WATCHDOG=1"] {
            let mut said = [0; 64];
            let length = systemd.recv(&mut said).unwrap();
            assert_eq!(said[..length].trim_ascii(), expected.as_bytes());
        }
    }
}

#[test]
fn completions_and_the_manual_page_cover_the_commands() {
    let script = run(&mut labtap(&["completions", "bash"])).ok().stdout;
    let complete = "COMP_WORDS=(labtap doctor --bu); COMP_CWORD=2; _labtap labtap --bu doctor; echo \"${COMPREPLY[@]}\"";
    assert_eq!(
        crate::support::Ran::fed(&mut Command::new("bash"), script + complete).ok().stdout.trim(),
        "--bundle"
    );
    let page = run(&mut labtap(&["manpage"])).ok().stdout;
    assert!(
        [".TH labtap", "labtap instrument add", "labtap store token create", "\\-\\-report"]
            .iter()
            .all(|text| page.contains(text))
    );
}
