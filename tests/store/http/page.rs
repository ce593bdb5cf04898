//! The auditor's page, in Chromium and by keyboard alone.

use serde_json::json;

use crate::support::browser::{Browser, ENTER, ESCAPE, TAB};
use crate::support::{Chain, Daemon, Engine, Store, column, labtap, wait_for};

fn sign_in(url: &str, name: &str, password: &str) -> Browser {
    let browser = Browser::open(url);
    browser.wait_for("Sign in");
    browser.press(&format!("{name}{TAB}{}{ENTER}", password.trim()));
    browser
}

#[test]
#[ignore = "needs Chromium and its driver"]
fn demos_printed_sign_in_leads_to_the_fleet_a_search_and_a_samples_journey() {
    let folder = tempfile::tempdir().unwrap();
    let mut demo = Daemon::spawn(&mut labtap(&["demo"]), &folder.path().join("out"));
    let [url, name, password] =
        ["page: ", "name: ", "password: "].map(|marker| demo.wait_for_line(marker));
    demo.wait_for_line("sample S1004");
    let browser = sign_in(&url, &name, &password);
    browser.wait_for("immunoassay");
    assert!(["healthy", "intact", "BENCH-1"].iter().all(|text| browser.text().contains(text)));
    browser.save_screenshot("fleet");

    browser.tab_to("Search", ENTER);
    browser.wait_for("for each");
    browser.save_screenshot("search");
    browser.tab_to("patientId", &format!("MRN000001{ENTER}"));
    browser.wait_for("S1001");
    assert!(
        !browser.text().contains("S1002")
            && !browser.eval("location.href").as_str().unwrap().contains("MRN")
    );

    browser.tab_to("S1001", ENTER);
    browser.wait_for("S1001: ");
    let text = browser.text();
    for part in [
        "Query",
        "Order",
        "Result",
        "Accepted",
        "by the LIS",
        "Print",
        "hematology",
        "chemistry",
        "immunoassay",
        "labels",
    ] {
        assert!(text.contains(part), "{part}: {text}");
    }
    browser.save_screenshot("journey");
    browser.tab_to("Details", ENTER);
    browser.wait_for("WHERE");
    browser.save_screenshot("event");
    browser.press(ESCAPE);
    assert_eq!(browser.eval("document.activeElement.textContent"), "Details");

    assert_eq!(
        browser.eval(
            "performance.getEntriesByType('resource').filter((it) => !it.name.startsWith(origin))"
        ),
        json!([])
    );
    assert_eq!(browser.complaints(), [(); 0].map(|()| json!(0)));
    browser.tab_to("Sign out", ENTER);
    browser.wait_for("Everything that you read");
    demo.stop();
}

#[test]
#[ignore = "needs Chromium and its driver"]
fn reviewer_reads_a_diff_exports_and_signs_off_and_markup_stays_text() {
    let store = Store::on(
        Engine::Sqlite,
        "[anomalies]\ncheck_every = \"50ms\"\nworking_hours = \"00:00-24:00\"",
    );
    let markup = "<img src=x onerror=alert(1)><b>bold</b>";
    let failure = json!({ "event": "AUDIT_WRITE_FAILED", "severity": "CRITICAL", "reason": markup, "entity_id": markup, "context": { "sample_ids": [markup] } });
    let change = json!({ "event": "ANALYZER_CONFIG_UPDATED", "field": "baud", "previous_value": 9600, "new_value": markup });
    store.deliver(Chain::awkward().into_iter().chain([failure, change]));
    let beat = json!({ "site_id": markup, "problems": [markup], "links": [{ "id": markup, "state": markup }] });
    store.call_with(&store.token, "POST /v1/heartbeat", &beat).ok();
    store.wait_for_anomaly("write_failure");
    let password = store
        .run(&["user", "add", "--name", "ada", "--role", "auditor", "--allow", "export"])
        .ok()
        .stdout;

    let browser = sign_in(&store.url, "ada", "not the password");
    browser.wait_for("is wrong");
    browser.tab_to("name", "");
    browser.press(&format!("{TAB}{}{ENTER}", password.trim()));
    let shows_as_text = |after: &str| {
        browser.wait_for(after);
        assert!(browser.text().contains(markup) && !browser.text().contains('\u{202e}'), "{after}");
        assert_eq!(
            browser
                .eval("document.querySelectorAll('main img, main b, dialog img, dialog b').length"),
            0
        );
    };
    shows_as_text("Clock skew");
    browser.tab_to("Search", ENTER);
    shows_as_text("for each");
    browser.tab_to("Analyzer config updated", ENTER);
    shows_as_text("Before");
    assert_eq!(browser.eval("document.querySelector('del').textContent"), "9600");
    browser.press(ESCAPE);

    browser.tab_to("Export", ENTER);
    browser.tab_to("Download", ENTER);
    let saved = || {
        browser
            .downloads()
            .read_dir()
            .ok()?
            .flatten()
            .find(|file| file.path().extension().is_some_and(|ending| ending == "csv"))
    };
    assert!(
        std::fs::read_to_string(wait_for("the download", saved).path())
            .unwrap()
            .contains("ANALYZER_CONFIG_UPDATED")
    );

    browser.tab_to("Anomalies", ENTER);
    shows_as_text("Finding");
    browser.save_screenshot("anomalies");
    browser.tab_to("Sign off", ENTER);
    browser.press(&format!("the disk was full{ENTER}"));
    browser.wait_for("Nothing waits");
    assert_eq!(column(&store.own_events("AUDIT_ANOMALY_REVIEWED"), "/user_id"), ["ada"]);

    store.run(&["user", "disable", "--name", "ada"]).ok();
    browser.tab_to("Fleet", ENTER);
    browser.wait_for("Everything that you read");
    assert!(browser.complaints().is_empty());
}
