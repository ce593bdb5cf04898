//! The code's layout, against the rules and the file names in docs/architecture.md.

mod imports;

use std::fs;
use std::path::Path;

use imports::Imports;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn no_circle_of_imports_passes_through_a_folder() {
    for source in ["protocols/src", "common/src", "agent/src", "store/src", "src"] {
        let circles = Imports::of(&Path::new(ROOT).join(source)).folders_in_circles();
        assert!(circles.is_empty(), "in {source}, these import each other: {circles:?}");
    }
}

#[test]
fn sources_and_destinations_know_nothing_of_each_other() {
    let agent = Imports::of(&Path::new(ROOT).join("agent/src"));
    assert!(agent.uses("sources", "outbox") && agent.uses("destinations", "outbox"));
    assert!(!agent.uses("sources", "destinations"));
    assert!(!agent.uses("destinations", "sources"));
}

#[test]
fn circle_is_found_however_its_last_import_is_written() {
    let circles_with = |code: &str| {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in [
            ("lib.rs", "mod low; mod high; pub use high::High; pub struct Root;"),
            ("high/mod.rs", "use crate::low::part::Low; pub struct High;"),
            ("low/mod.rs", "pub mod part;"),
            ("low/part.rs", code),
        ] {
            let path = folder.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        Imports::of(folder.path()).folders_in_circles()
    };
    assert!(
        circles_with("// crate::high\npub struct Low; mod tests { use super::Low; }").is_empty()
    );
    for code in [
        "use crate::high::High;",
        "use crate::{low::part, high::{self}};",
        "use crate::High;",
        "use crate::Root;",
        "use super::super::high::*;",
        "fn f() { println!(\"{:?}\", crate::high::High); }",
    ] {
        assert!(circles_with(code).contains_key("low"), "{code}");
    }
}

#[test]
fn every_path_that_the_architecture_page_names_exists() {
    let page = include_str!("../../docs/architecture.md");
    let is_path = |code: &&str| code.ends_with(".rs") || code.ends_with('/');
    let paths: Vec<_> = page.split('`').skip(1).step_by(2).filter(is_path).collect();
    assert!(paths.len() > 20, "{paths:?}");
    for path in paths {
        assert!(Path::new(ROOT).join(path).exists(), "{path}");
    }
}
