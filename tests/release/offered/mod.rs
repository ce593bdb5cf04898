//! The release's public names are all still offered.
//!
//! Each part asks a running binary what it offers, and gives a line for each name. The lists in
//! `fixtures/lists` are the release's answers. Today's binary may give more lines, but not fewer.

mod agent_replies;
mod commands;
mod event_codes;
mod event_fields;
mod fields;
mod parameters;
mod store_replies;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::restored::text;
use super::{fixture, released};
use crate::support::built;

type Names = BTreeSet<String>;

fn list_file(list: &str) -> PathBuf {
    fixture(&format!("lists/{list}.txt"))
}

#[track_caller]
fn assert_still_offered(list: &str, ask: fn(&Path) -> Names) {
    let (listed, offered) = (text(&list_file(list)), ask(built()));
    let missing: Vec<_> = listed.lines().filter(|line| !fields::has(&offered, line)).collect();
    assert!(!listed.is_empty(), "the list {list} is empty");
    assert!(missing.is_empty(), "the first release had these:\n{}", missing.join("\n"));
}

#[test]
fn commands_flags_and_profiles_are_still_offered() {
    assert_still_offered("commands", commands::ask);
}

#[test]
fn store_routes_reply_fields_and_metrics_are_still_offered() {
    assert_still_offered("store_replies", store_replies::ask);
}

#[test]
fn store_parameters_are_still_offered() {
    assert_still_offered("parameters", parameters::ask);
}

#[test]
fn agent_routes_reply_fields_and_metrics_are_still_offered() {
    assert_still_offered("agent_replies", agent_replies::ask);
}

#[test]
fn event_fields_are_still_written() {
    assert_still_offered("event_fields", event_fields::ask);
}

#[test]
fn event_codes_are_still_known_and_keep_their_classes() {
    assert_still_offered("event_codes", event_codes::ask);
}

/// This fails if a line was taken off a list to hide a removal.
#[test]
#[ignore = "needs the first release's binary"]
fn lists_hold_exactly_what_the_release_offers() {
    let binary = released();
    for (list, offered) in [
        ("commands", commands::ask(&binary)),
        ("store_replies", store_replies::ask(&binary)),
        ("parameters", parameters::ask(&binary)),
        ("agent_replies", agent_replies::ask(&binary)),
        ("event_fields", event_fields::ask(&binary)),
        ("event_codes", event_codes::ask(&binary)),
    ] {
        // `make_fixtures` sets this. It takes the event codes from the release's source.
        if std::env::var_os("LABTAP_WRITE_LISTS").is_some() && list != "event_codes" {
            let lines: String = offered.iter().map(|line| format!("{line}\n")).collect();
            std::fs::write(list_file(list), lines).unwrap();
        }
        let listed: Names = text(&list_file(list)).lines().map(Into::into).collect();
        let different: Vec<_> = listed.symmetric_difference(&offered).collect();
        assert!(different.is_empty(), "{list}: {different:#?}");
    }
}
