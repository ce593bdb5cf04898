//! Features that only the PostgreSQL store has: roles, partitions, several processes and a standby.

use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::json;

use crate::support::databases::Postgres;
use crate::support::http::{Message, serve};
use crate::support::load::Load;
use crate::support::{
    Chain, Engine, Lab, Store, column, copy_folder, labtap, listening, run, wait_until,
};

/// Another process on a store's database, with the same keys.
fn second_process(store: &Store) -> Store {
    let mut second = Store::new(store.database_url.clone());
    store.run(&["key", "public"]).ok();
    copy_folder(&store.path("data"), &second.path("data"));
    second.start();
    second
}

#[test]
#[ignore = "needs PostgreSQL"]
fn runtime_role_runs_the_store_and_can_only_add_and_read_events() {
    let postgres = Postgres::start();
    postgres.sql("CREATE ROLE runtime LOGIN");
    run(&mut labtap(&["store", "verify", "--database-url", &postgres.url("postgres")]))
        .fails(1, "there is no store");
    run(&mut labtap(&[
        "store",
        "migrate",
        "--runtime-role",
        "runtime",
        "--database-url",
        &postgres.url("postgres"),
    ]))
    .ok();
    let mut store = Store::new(Some(postgres.url("runtime")));
    store.configure("[retention]\ntrust_event_time = true");
    store.start();
    store.deliver([
        json!({ "time": "2001-01-01T00:00:00.000Z", "context": { "sample_ids": ["S"] } }),
    ]);
    assert_eq!(store.list("logs?sampleId=S").len(), 1);
    let partition = jiff::Timestamp::now().strftime("events_%Y_%m").to_string();
    assert_eq!(
        postgres.sql("SELECT tableoid::regclass FROM events WHERE entity_id = 'chem-1'"),
        partition
    );
    for change in [
        "UPDATE events SET line = NULL",
        "DELETE FROM events",
        "TRUNCATE marks",
        &format!("DELETE FROM {partition}"),
    ] {
        postgres.try_sql("runtime", change).fails(3, "permission denied");
    }
    postgres.try_sql("runtime", "ALTER TABLE events DISABLE TRIGGER ALL").fails(3, "must be owner");

    let purge = ["purge", "--approved-by", "a", "--change-ticket", "t"];
    store.run(&["archive"]).ok();
    store.run(&purge).fails(1, "permission denied");
    store.stop();
    store.database_url = Some(postgres.url("postgres"));
    assert!(store.run(&purge).ok().stdout.contains("purged 1"));
    store.run(&["verify"]).ok();
    postgres.sql("UPDATE labtap_format SET version = 999");
    store.run(&["verify"]).fails(1, "has format 999");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn two_processes_that_are_given_every_batch_at_once_store_each_event_once() {
    let store = Store::on(Engine::Postgres, "");
    let second = second_process(&store);
    let (addresses, turn) =
        ([&store, &second].map(|store| store.address().to_owned()), AtomicUsize::new(0));
    let balancer = serve(move |request: Message, _| {
        let replies = std::thread::scope(|threads| {
            addresses
                .each_ref()
                .map(|to| threads.spawn(|| request.send(to)))
                .map(|sent| sent.join().unwrap())
        });
        assert_eq!(replies.each_ref().map(Message::status), [200, 200]);
        replies.into_iter().nth(turn.fetch_add(1, Ordering::Relaxed) % 2)
    });
    let mut lab = Lab::started(
        &(listening("hl7") + &listening("astm") + &store.destination_at("central", &balancer)),
    );
    let load = Load::start(&lab, &["hl7", "hl7", "astm"]);
    load.wait_for_more(1500);
    load.finish().assert_all_stored(&mut lab, &store);
    assert!(store.own_events("AUDIT_FORK_DETECTED").is_empty());

    // When two processes race to store different events, one wins and the other reports a fork.
    for _ in 0..10 {
        let stream = Chain::new().stream;
        let post = |to: &Store| {
            to.post(
                &store.token,
                "",
                Chain { stream: stream.clone(), lines: Vec::new() }.add(json!({})),
            )
            .0
        };
        let mut statuses = std::thread::scope(|threads| {
            [&store, &second].map(|to| threads.spawn(|| post(to))).map(|sent| sent.join().unwrap())
        });
        statuses.sort_unstable();
        assert_eq!(statuses, [200, 409]);
    }
    second.run(&["verify"]).ok();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn second_process_takes_over_the_stores_own_work() {
    let mut store = Store::on(Engine::Postgres, "[anomalies]\ncheck_every = \"50ms\"");
    wait_until("a leader", || store.status()["lastCheckpoint"].is_string());
    let second = second_process(&store);
    store.kill();
    second.deliver([json!({ "event": "AUDIT_WRITE_FAILED", "severity": "CRITICAL" })]);
    second.wait_for_anomaly("write_failure");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn promoting_a_lagging_standby_in_mid_load_loses_and_doubles_nothing() {
    let primary = Postgres::start();
    let mut store = Store::new(Some(primary.url("postgres")));
    let standby = primary.standby();
    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", primary.port, standby.port);
    store.database_url =
        Some(format!("postgres://postgres@{hosts}/postgres?target_session_attrs=read-write"));
    store.start();
    let mut lab = Lab::started(&(listening("hl7") + &listening("astm") + &store.destination()));
    let load = Load::start(&lab, &["hl7", "hl7", "astm"]);
    let count =
        |server: &Postgres| server.sql("SELECT count(*) FROM events").parse::<u32>().unwrap();
    wait_until("the standby to follow", || {
        count(&standby) > 100 && store.status()["lastCheckpoint"].is_string()
    });
    standby.sql("ALTER SYSTEM SET primary_conninfo = ''; SELECT pg_reload_conf()");
    wait_until("the standby to lag", || count(&primary) > count(&standby) + 500);
    primary.crash();
    load.wait_for_more(50);
    standby.sql("SELECT pg_promote()");
    load.wait_for_more(200);
    load.finish().assert_all_stored(&mut lab, &store);
    assert!(!column(&store.events(), "/event").contains(&"AGENT_STREAM_FORKED"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn sqlite_store_moves_whole_and_its_agents_and_people_go_on() {
    let (mut store, postgres) = (Store::started(), Postgres::start());
    let mut chain = store.deliver(
        Chain::awkward()
            .into_iter()
            .chain((0..3000).map(|n| json!({ "context": { "sample_ids": [n.to_string()] } }))),
    );
    store.run(&["user", "add", "--name", "ada", "--role", "auditor"]).ok();
    store.admin();
    let (before, url) = (store.lines(), postgres.url("postgres"));
    store.run(&["move", "--database-url", &url]).fails(1, "the store is running");
    store.stop();
    assert!(
        store.run(&["move", "--database-url", &url]).ok().stdout.contains("every chain intact")
    );
    store.run(&["move", "--database-url", &url]).fails(1, "already holds a store");

    std::fs::remove_file(store.path("data/store.db")).unwrap();
    store.database_url = Some(url);
    store.start();
    assert_eq!(store.lines(), before);
    store.extend(&mut chain, [json!({})]);
    assert_eq!(store.list("logs?sampleId=2999").len(), 1);
    assert!(store.run(&["user", "list"]).ok().stdout.contains("ada"));
    store.run(&["verify"]).ok();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn tls_to_the_database_is_verified_and_no_error_shows_its_password() {
    let (postgres, authority, stranger) = (
        Postgres::start(),
        crate::support::tls::Authority::new(),
        crate::support::tls::Authority::new(),
    );
    let data = postgres.data().display().to_string();
    let copy = format!(
        "cp {} {data}/server.crt; cp {} {data}/server.key; chmod 600 {data}/server.key; chown --reference={data} {data}/server.*",
        authority.path("server.pem"),
        authority.path("server.key")
    );
    run(std::process::Command::new("sh").args(["-ec", &copy])).ok();
    postgres.sql("ALTER SYSTEM SET ssl = on");
    postgres.crash();
    postgres.resume();
    let migrate = |query: String| {
        run(&mut labtap(&[
            "store",
            "migrate",
            "--database-url",
            &format!("{}?{query}", postgres.url("postgres:s3cret")),
        ]))
    };
    migrate(format!("sslmode=verify-full&sslrootcert={}", authority.path("ca.pem"))).ok();
    for (query, saying) in [
        (format!("sslrootcert={}", stranger.path("ca.pem")), "UnknownIssuer"),
        ("colour=red".into(), "not of the form"),
    ] {
        assert!(!migrate(query).fails(1, saying).stderr.contains("s3cret"));
    }
}
