//! Compares the event catalog with the manual, and with the contract that it implements.

use labtap_protocols::audit::{Activity, EventCode};

#[test]
fn manual_lists_every_code_as_the_catalog_has_it() {
    let manual = include_str!("../../docs/events.md").split_once("## Catalog").unwrap().1;
    let row = |code: &EventCode| {
        let classes = [
            code.table.as_str(),
            code.log_type.as_str(),
            code.activity.as_str(),
            code.severity.as_str(),
        ];
        format!("| `{code}` | {} |", classes.join(" | "))
    };
    let mut rows: Vec<_> = EventCode::ALL.iter().map(row).collect();
    let mut listed: Vec<_> = manual.lines().filter(|line| line.starts_with("| `")).collect();
    rows.sort();
    listed.sort_unstable();
    assert_eq!(listed, rows);
}

#[test]
#[ignore = "needs ../shared/requirements"]
fn catalog_holds_every_code_and_activity_of_the_contract_in_its_table() {
    let contract =
        std::fs::read_to_string(crate::support::shared("requirements/clqms-contract.md")).unwrap();
    let between = |start, end| contract.split_once(start).unwrap().1.split_once(end).unwrap().0;
    let words = |text: &'_ str| {
        text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
            .map(String::from)
            .collect::<Vec<_>>()
    };
    let (mut table, mut codes) = (String::new(), 0);
    for word in words(between("7) Minimum Event Coverage", "10) Retention")) {
        if word.starts_with("log") {
            table = word;
        } else if word.contains('_') && word == word.to_uppercase() {
            let code =
                EventCode::find(&word).unwrap_or_else(|| panic!("{word} is not in the catalog"));
            assert_eq!(code.table.as_str(), table, "{word}");
            codes += 1;
        }
    }
    assert_eq!(codes, 71);
    let activities: Vec<_> =
        between("6.1 Allowed ActivityID", "6.2").split(',').map(str::trim).collect();
    assert_eq!(
        activities,
        Activity::ALL.iter().map(|activity| activity.as_str()).collect::<Vec<_>>()
    );
}
