//! Holds today's binary to the first release: its files, its public names, and its agent and store.
//!
//! `make_fixtures` had that release write the fixtures. When one of these tests fails, mend the
//! program and leave the fixtures as they are. The tests use no table and no library crate, so that
//! the formats can move on.

mod files;
mod mixed;
mod offered;
mod outbox;
mod restored;
mod settings;
mod store;

use std::path::{Path, PathBuf};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/release/fixtures").join(name)
}

/// The first release's binary.
fn released() -> PathBuf {
    let path = std::env::var_os("LABTAP_RELEASED");
    path.expect("the first release is needed: set LABTAP_RELEASED=$(.ci/build-release)").into()
}
