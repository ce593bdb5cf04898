//! The files that the release wrote for people to carry away.

use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::fixture;
use super::restored::{self, lines_of, payload_hashes, text};
use crate::support::{Engine, Lab, Ran, copy_folder, files, labtap, parse_lines, run, sha256};

fn copy() -> TempDir {
    let folder = TempDir::new().unwrap();
    copy_folder(&fixture("files"), folder.path());
    folder
}

fn verify(file: &Path) -> Ran {
    run(labtap(&["verify", "--public-key"]).arg(fixture("files/store.pub")).arg(file))
}

#[test]
fn bundles_verify_until_they_are_altered() {
    let folder = copy();
    for name in ["whole.bundle", "sample.bundle"] {
        let bundle = folder.path().join(name);
        verify(&bundle).ok();
        std::fs::write(&bundle, text(&bundle).replace("S-DELIVERED", "S-DIFFERENT")).unwrap();
        assert_eq!(verify(&bundle).code, Some(1), "{name}");
    }
}

#[test]
fn archive_verifies_until_one_of_its_files_is_altered() {
    let folder = copy();
    let is_manifest = |file: &PathBuf| file.extension().unwrap() == "manifest";
    let (manifests, parts): (Vec<_>, Vec<_>) =
        files(&folder.path().join("archive")).into_iter().partition(is_manifest);
    assert_eq!((manifests.len(), parts.len()), (1, 2));
    for part in parts {
        verify(&manifests[0]).ok();
        let whole = std::fs::read(&part).unwrap();
        std::fs::write(&part, &whole[..whole.len() - 1]).unwrap();
        assert_eq!(verify(&manifests[0]).code, Some(1), "{}", part.display());
        std::fs::write(&part, whole).unwrap();
    }
}

#[test]
fn backlog_file_is_imported_whole_and_the_new_receipt_is_accepted() {
    let (lab, store) = (restored::lab(), restored::store(Engine::Sqlite));
    let old_lines = text(&lab.path("expected/events.jsonl"));
    let old = parse_lines(&old_lines);
    assert_ne!(lines_of(&old[0]["stream"], &store.lines()), old_lines);

    let receipt = lab.path("receipt").display().to_string();
    run(store.command(&["import", "--receipt", &receipt]).arg(fixture("files/bench.backlog"))).ok();
    assert_eq!(lines_of(&old[0]["stream"], &store.lines()), old_lines);
    for hash in payload_hashes(&old) {
        assert_eq!(sha256(store.run(&["payload", hash]).ok().bytes), hash);
    }
    assert_delivers_old_events(&lab, Path::new(&receipt));
}

#[test]
fn old_receipt_file_is_accepted() {
    assert_delivers_old_events(&restored::lab(), &fixture("files/bench.backlog.receipt"));
}

#[track_caller]
fn assert_delivers_old_events(lab: &Lab, receipt: &Path) {
    let delivered = || {
        let status = lab.status();
        let backlog = status["destinations"][0]["backlog"].as_u64().unwrap();
        status["outbox"]["seq"].as_u64().unwrap() - backlog
    };
    let old = text(&lab.path("expected/events.jsonl")).lines().count() as u64;
    assert!(delivered() < old);
    run(lab.command(&["backlog", "receipt"]).arg(receipt)).ok();
    assert_eq!(delivered(), old);
}
