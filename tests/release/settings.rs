//! The release's configuration keys and their values. `make_fixtures` checks that the samples have all.

use std::path::Path;

use tempfile::TempDir;

use super::restored::text;
use super::{fixture, released};
use crate::support::{Store, append, built, copy_folder, labtap_at, run};

#[test]
fn every_key_and_value_of_an_agent_and_a_profile_is_accepted() {
    assert_agent_accepts_samples(built());
}

#[test]
fn every_key_and_value_of_a_store_is_accepted() {
    assert_store_accepts_sample(built());
}

#[test]
#[ignore = "needs the first release's binary"]
fn release_accepts_the_samples() {
    assert_agent_accepts_samples(&released());
    assert_store_accepts_sample(&released());
}

fn assert_agent_accepts_samples(binary: &Path) {
    let folder = TempDir::new().unwrap();
    copy_folder(&fixture("settings"), folder.path());
    write_named_files(folder.path());
    let check = |name| run(labtap_at(binary, &["check", "--config"]).arg(folder.path().join(name)));
    for name in ["agent.toml", "payloads-forward.toml", "payloads-none.toml"] {
        check(name).ok();
    }
    // The key and its value are known, and are refused only because of the system.
    check("windows.toml").fails(78, "not Windows");

    // Acceptance proves something only while an unknown key is refused.
    append(&folder.path().join("agent.toml"), "unknown_key = 1\n");
    check("agent.toml").fails(78, "unknown_key");
}

fn assert_store_accepts_sample(binary: &Path) {
    let store = Store::of(binary, None);
    write_named_files(&store.path("data"));
    let key = text(&fixture("files/store.pub"));
    let sample = text(&fixture("settings/store.toml")).replace("@KEY@", key.trim());
    store.configure(&sample);
    store.run(&["verify"]).ok();

    store.configure(&(sample + "unknown_key = 1\n"));
    store.run(&["verify"]).fails(78, "unknown_key");
}

/// Writes the files that the samples name.
fn write_named_files(folder: &Path) {
    let identity = rcgen::generate_simple_self_signed(["agent.example".into()]).unwrap();
    for (name, content) in [
        ("secret", "an-invented-secret-of-some-length".into()),
        ("headers", "X-Tenant: lab\n".into()),
        ("certificate.pem", identity.cert.pem()),
        ("key.pem", identity.signing_key.serialize_pem()),
    ] {
        std::fs::write(folder.join(name), content).unwrap();
    }
}
