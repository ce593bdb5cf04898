//! The code's layout, against the rules and the file names in docs/architecture.md.

mod imports;

use std::fs;
use std::path::Path;

use imports::Imports;

use crate::support::files;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const PAGE: &str = include_str!("../../docs/architecture.md");

/// Each crate, as the page's layout table names it, and the folder of its source.
const CRATES: [(&str, &str); 5] = [
    ("protocols/", "protocols/src"),
    ("common/", "common/src"),
    ("agent/", "agent/src"),
    ("store/", "store/src"),
    ("src/", "src"),
];

fn code_spans(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

#[test]
fn each_part_uses_only_those_before_it_in_the_layout_table() {
    for (name, source) in CRATES {
        let row = PAGE.lines().find(|line| line.starts_with(&format!("| `{name}` |"))).unwrap();
        let parts: Vec<_> = code_spans(row.split('|').nth(3).unwrap()).collect();
        let imports = Imports::of(&Path::new(ROOT).join(source));
        assert_eq!(imports.parts(), parts.iter().copied().collect(), "the parts of {name}");
        for (index, lower) in parts.iter().enumerate() {
            for higher in &parts[index + 1..] {
                assert!(!imports.uses(lower, higher), "in {name}, {lower} uses {higher}");
            }
        }
    }
}

#[test]
fn no_circle_of_imports_passes_through_a_folder() {
    for (_, source) in CRATES {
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

/// The types keep the wire thread from the outbox. This keeps anyone from handing it another way.
#[test]
fn code_of_the_wire_thread_names_nothing_that_can_reach_the_disk() {
    let agent = Path::new(ROOT).join("agent/src");
    let mut paths = ["sources/wire", "links"].map(|folder| files(&agent.join(folder))).concat();
    paths.extend(
        [
            "sources/instrument.rs",
            "sources/link_monitor.rs",
            "outbox/submitter.rs",
            "outbox/unstored.rs",
        ]
        .map(|file| agent.join(file)),
    );
    for path in paths {
        let text = fs::read_to_string(&path).unwrap();
        let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
        let mut words =
            code.flat_map(|line| line.split(|c: char| !c.is_alphanumeric() && c != '_'));
        let forbidden = [
            "Outbox",
            "OutboxDb",
            "Reader",
            "SourceContext",
            "DataDir",
            "rusqlite",
            "fs",
            "files",
            "File",
        ];
        assert_eq!(words.find(|word| forbidden.contains(word)), None, "{}", path.display());
    }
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
    let is_path = |code: &&str| code.ends_with(".rs") || code.ends_with('/');
    let paths: Vec<_> = code_spans(PAGE).filter(is_path).collect();
    assert!(paths.len() > 20, "{paths:?}");
    for path in paths {
        assert!(Path::new(ROOT).join(path).exists(), "{path}");
    }
}
