//! Roles, permissions and sign-in, and the audit events that they cause.

use serde_json::{Value, json};

use crate::support::http::Message;
use crate::support::{Engine, Ran, Store, column, files, holds, sha256};

on_both_engines!(
    each_role_and_permission_opens_its_own_routes_and_each_refusal_is_an_event,
    each_read_and_token_change_is_an_event_in_the_stores_own_chain,
    person_signs_in_and_out_and_five_failures_lock_the_account,
);

fn sign_in(store: &Store, name: &str, password: &str) -> Result<String, u16> {
    let reply = store.call("", "POST /api/session", &json!({ "name": name, "password": password }));
    let cookie = reply.header("set-cookie").ok_or(reply.status())?;
    assert!(cookie.contains("HttpOnly") && cookie.contains("SameSite=Strict"));
    Ok(format!("Cookie: other=1; {}", cookie.split(';').next().unwrap()))
}

fn each_role_and_permission_opens_its_own_routes_and_each_refusal_is_an_event(engine: Engine) {
    let store = Store::on(engine, "");
    let allowed = |permission| {
        store
            .run(&[
                "token", "create", "--role", "auditor", "--name", permission, "--allow", permission,
            ])
            .ok()
            .stdout
    };
    let payload = format!("GET payloads/{}", sha256(""));
    let requests = [
        "GET logs",
        "GET anomalies",
        "POST export",
        &payload,
        "POST holds?reason=r",
        "GET /v1/agent",
    ];
    let mut refusals = 0;
    for (token, statuses) in [
        ("labtap_unknown".into(), [401; 6]),
        (store.token.clone(), [403, 403, 403, 403, 403, 200]),
        (store.create_token("auditor", "plain"), [200, 200, 403, 403, 403, 403]),
        (allowed("export"), [200, 200, 200, 403, 403, 403]),
        (allowed("payloads"), [200, 200, 403, 404, 403, 403]),
        (store.admin().into(), [200, 200, 200, 403, 200, 403]),
    ] {
        assert_eq!(
            requests.map(|request| store.call_with(token.trim(), request, &Value::Null).status()),
            statuses
        );
        refusals += statuses.iter().filter(|status| [401, 403].contains(status)).count();
    }
    assert_eq!(store.own_events("AUTHORIZATION_FAILED").len(), refusals);
    store
        .run(&["token", "create", "--role", "agent", "--name", "a", "--allow", "export"])
        .fails(1, "nothing more");
}

fn each_read_and_token_change_is_an_event_in_the_stores_own_chain(engine: Engine) {
    let store = Store::on(engine, "");
    store.deliver([json!({ "id": "one" })]);
    let paths = [
        "logs?siteId=SITE-T",
        "logs/one",
        "logs/instrument/chem-1",
        "logs/patient/P",
        "logs/user/u",
        "anomalies",
        "statistics",
        "fleet",
        "holds",
    ];
    paths.iter().for_each(|path| drop(store.get(path)));
    let reads = store.own_events("AUDIT_LOG_ACCESSED");
    assert_eq!(
        (column(&reads, "/user_id"), column(&reads, "/ip_address")),
        (vec!["chief"; 9], vec!["127.0.0.1"; 9])
    );
    assert_eq!(
        (&reads[0]["context"]["filters"], &reads[0]["context"]["record_count"]),
        (&json!({ "siteId": "SITE-T" }), &json!(1))
    );
    assert_eq!(reads[3]["context"]["route"], "GET /api/compliance/audit/logs/patient/{patientId}");

    store.run(&["token", "revoke", "--name", "chief"]).ok();
    assert_eq!(store.call_with(store.admin(), "GET logs", &Value::Null).status(), 401);
    assert_eq!(column(&store.own_events("TOKEN_ISSUED"), "/entity_id"), ["bench-1", "chief"]);
    assert_eq!(column(&store.own_events("TOKEN_REVOKED"), "/entity_id"), ["chief"]);
    assert!(!holds(&store.run(&["export"]).ok().bytes, store.admin()));
    store.run(&["verify"]).ok();
}

#[test]
fn read_that_cannot_be_recorded_is_not_answered() {
    let store = Store::started();
    store.get("logs");
    store
        .sql(
            "CREATE TRIGGER jam BEFORE INSERT ON events BEGIN SELECT RAISE(ABORT, 'jammed'); END",
            true,
        )
        .unwrap();
    for request in ["GET logs", "POST export", "GET statistics"] {
        assert_eq!(
            store.call_with(store.admin(), request, &Value::Null).status(),
            503,
            "{request}"
        );
    }
}

fn person_signs_in_and_out_and_five_failures_lock_the_account(engine: Engine) {
    let store = Store::on(engine, "");
    let password = store.run(&["user", "add", "--name", "ada", "--role", "auditor"]).ok().stdout;
    let (password, status) = (password.trim(), |cookie: &str, request| {
        store.call(cookie, request, &Value::Null).status()
    });
    let cookie = sign_in(&store, "ada", password).unwrap();
    assert_eq!([status(&cookie, "GET logs"), status(&cookie, "POST export")], [200, 403]);
    store.run(&["user", "set", "--name", "ada", "--role", "auditor", "--allow", "export"]).ok();
    assert_eq!(status(&cookie, "POST export"), 200);
    // A request that a form on another web site could send.
    let forged = format!(
        "POST /api/compliance/audit/export HTTP/1.1\r\nHost: store\r\nContent-Type: text/plain\r\n{cookie}"
    );
    assert_eq!(Message::new(&forged, "{}").send(store.address()).status(), 403);
    assert_eq!([status(&cookie, "DELETE /api/session"), status(&cookie, "GET logs")], [200, 401]);

    assert_eq!(sign_in(&store, "a password typed as a name", "x"), Err(401));
    (0..5).for_each(|_| assert_eq!(sign_in(&store, "ada", "wrong"), Err(401)));
    assert_eq!(sign_in(&store, "ada", password), Err(401));
    assert!(store.run(&["user", "list"]).ok().stdout.contains("locked"));
    let counts = [
        "AUTH_LOGIN_SUCCESS",
        "AUTH_LOGOUT_SUCCESS",
        "AUTH_LOGIN_FAILED",
        "AUTH_LOCKOUT_TRIGGERED",
    ]
    .map(|code| store.own_events(code).len());
    assert_eq!(counts, [1, 1, 7, 1]);
    assert!(!holds(&store.run(&["export"]).ok().bytes, "typed as a name"));

    let reset = |password| {
        Ran::fed(
            &mut store.command(&["user", "reset", "--name", "ada", "--password-stdin"]),
            password,
        )
    };
    reset("short\n").fails(1, "12 to 256");
    reset("a long enough password\r\n").ok();
    let [here, there] = [(); 2].map(|()| sign_in(&store, "ada", "a long enough password").unwrap());
    let change = |current| {
        store
            .call(
                &here,
                "POST /api/session/password",
                &json!({ "current": current, "password": "another long password" }),
            )
            .status()
    };
    assert_eq!([change("a guess"), change("a long enough password")], [400, 200]);
    assert_eq!([status(&here, "GET logs"), status(&there, "GET logs")], [200, 401]);
    store.run(&["user", "disable", "--name", "ada"]).ok();
    assert_eq!(
        (status(&here, "GET logs"), sign_in(&store, "ada", "another long password")),
        (401, Err(401))
    );
}

#[test]
fn passwords_are_kept_as_argon2_and_an_idle_session_ends() {
    let mut store = Store::started();
    let password = store.run(&["user", "add", "--name", "ada", "--role", "admin"]).ok().stdout;
    let cookie = sign_in(&store, "ada", password.trim()).unwrap();
    store.sql("UPDATE sessions SET used = used - 31 * 60000", true).unwrap();
    assert_eq!(store.call(&cookie, "GET logs", &Value::Null).status(), 401);
    store.stop();
    let kept: Vec<u8> =
        files(&store.path("data")).iter().flat_map(|file| std::fs::read(file).unwrap()).collect();
    assert!(
        holds(&kept, "$argon2id$")
            && !holds(&kept, password.trim())
            && !holds(&kept, cookie.rsplit('=').next().unwrap())
    );
}

#[test]
fn flood_of_refusals_folds_into_a_count_that_misses_none() {
    let mut store = Store::started();
    (0..100).for_each(|_| assert_eq!(store.call("", "GET logs", &Value::Null).status(), 401));
    store.stop();
    let counts: Vec<_> = store
        .own_events("AUTHORIZATION_FAILED")
        .iter()
        .map(|event| event["context"]["count"].as_u64().unwrap_or(1))
        .collect();
    assert_eq!((counts.len(), counts.iter().sum()), (21, 100));
}
