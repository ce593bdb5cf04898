//! A real store: its batch reader, its filters, its exports, and the checker of signed files.
#![no_main]

use std::cell::RefCell;

use labtap_protocols::audit::Hash;
use labtap_store::{
    Actor, Error, ExportFormat, IfAbsent, IngestOutcome, Location, Store, check_signed_file,
};
use tempfile::TempDir;

/// A store is verified and replaced after this many inputs.
const LIFE: u128 = 50;

thread_local! {
    static STORE: RefCell<Option<(Store, TempDir, u128)>> = const { RefCell::new(None) };
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [choice, input @ ..] = input else { return };
    STORE.with_borrow_mut(|kept| {
        let (store, _, age) = kept.get_or_insert_with(open);
        *age += 1;
        let (first, rest) =
            input.split_at(input.iter().position(|byte| *byte == b'\n').unwrap_or(0));
        match choice % 4 {
            0 => drop(store.ingest("agent", input).unwrap()),
            1 => chained(store, *age, input),
            2 => export(store, *choice, &String::from_utf8_lossy(input)),
            _ => assert!(check_signed_file("f".as_ref(), first, &mut &*rest, &[]).is_err()),
        }
        if let Some((store, ..)) = kept.take_if(|(.., age)| *age == LIFE) {
            store.verify(&[], &mut |_, _| {}).unwrap();
        }
    });
});

fn open() -> (Store, TempDir, u128) {
    let folder = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
    let store =
        Store::open(&Location::embedded(folder.path()), IfAbsent::Create, labtap_fuzz::host());
    (store.unwrap(), folder, 0)
}

/// Sends a line with valid chain fields and then `rest`. The store must accept it or report it as
/// malformed.
fn chained(store: &Store, number: u128, rest: &[u8]) {
    let start = format!(
        r#"{{"stream":"{}","seq":1,"prev":"{}","#,
        uuid::Uuid::from_u128(number << 64),
        Hash::ZERO
    );
    let delivered = store.ingest("agent", &[start.as_bytes(), rest].concat()).unwrap();
    assert_ne!(delivered, IngestOutcome::WrongOwner);
}

fn export(store: &Store, choice: u8, query: &str) {
    use ExportFormat::*;
    let format = [Jsonl, Csv, Pdf, Bundle, Fhir, Clqms, AuditEntry][usize::from(choice / 4 % 7)];
    let filters = query
        .split('&')
        .filter_map(|pair| pair.split_once('='))
        .map(|(name, value)| (name.into(), value.into()));
    let exported = store.export(
        &Actor::local("fuzz".into()),
        format,
        filters.collect(),
        &mut std::io::sink(),
        &mut |_, _| {},
    );
    assert!(matches!(exported, Ok(()) | Err(Error::Parameter { .. })), "{exported:?}");
}
