//! The commands, with their flags, arguments, variables and values, and the built-in profiles.

use std::path::Path;

use super::Names;
use crate::support::{Lab, labtap_at, run};

/// Values that the help names only in a sentence, after the words that take them.
const VALUES: [(&str, &str); 12] = [
    ("events --severity", "debug info warning error critical"),
    ("events --log-type", "data service security error"),
    ("instrument add --protocol", "hl7 astm raw"),
    ("send --protocol", "hl7 astm raw"),
    ("store export --format", "jsonl csv pdf bundle fhir clqms audit-entry"),
    ("store mirror ddl", "clqms clqms-log-types lims-pro"),
    ("store token create --role", "agent auditor admin"),
    ("store token create --allow", "export payloads"),
    ("store user add --role", "auditor admin"),
    ("store user add --allow", "export payloads"),
    ("store user set --role", "auditor admin"),
    ("store user set --allow", "export payloads"),
];

/// Values that are checked only when the command runs. `send` and `probe` share these flags.
const SERIAL_VALUES: [(&str, &str); 4] = [
    ("--data-bits", "5 6 7 8"),
    ("--parity", "none even odd"),
    ("--stop-bits", "1 2"),
    ("--flow-control", "none software hardware"),
];

pub(super) fn ask(binary: &Path) -> Names {
    let mut names = Names::new();
    read_help(binary, "labtap", &mut names);
    for (words, values) in VALUES {
        let command = |value| format!("labtap {words} {value}");
        // The arguments before `-h` are parsed, and the command is not run.
        assert!(help(binary, &command("unknown-value")).is_none(), "{words} takes any value");
        names.extend(values.split(' ').map(command).filter(|line| help(binary, line).is_some()));
    }
    for (flag, values) in SERIAL_VALUES {
        let accepted = values.split(' ').filter(|value| adds_serial_link(binary, flag, value));
        names.extend(accepted.map(|value| format!("labtap instrument add {flag} {value}")));
        assert!(!adds_serial_link(binary, flag, "9"), "{flag} takes any value");
    }
    let table = Lab::of(binary, "").run(&["profiles"]).ok().stdout;
    let first_column = table.lines().skip(1).filter_map(|row| row.split_whitespace().next());
    names.extend(first_column.map(|name| format!("profile {name}")));
    names
}

fn adds_serial_link(binary: &Path, flag: &str, value: &str) -> bool {
    let add = "instrument add --id a --protocol astm --mode answer --serial no-such-port";
    let words: Vec<_> = add.split(' ').chain([flag, value]).collect();
    Lab::of(binary, "").run(&words).code == Some(0)
}

fn help(binary: &Path, command: &str) -> Option<String> {
    let words: Vec<_> = command.split(' ').skip(1).chain(["-h"]).collect();
    let ran = run(&mut labtap_at(binary, &words));
    (ran.code == Some(0)).then_some(ran.stdout)
}

fn read_help(binary: &Path, command: &str, names: &mut Names) {
    names.insert(command.into());
    let mut position = 0;
    for (heading, entry) in entries(&help(binary, command).unwrap()) {
        let first = entry.split_whitespace().next().unwrap();
        let place = if heading == "Commands:" {
            if first != "help" {
                for name in [first].into_iter().chain(notes(&entry, "alias")) {
                    read_help(binary, &format!("{command} {name}"), names);
                }
            }
            continue;
        } else if first.starts_with('-') {
            let usage: Vec<_> = entry.split("  ").next().unwrap().split([' ', ',']).collect();
            let value = if usage.iter().any(|word| word.contains('<')) { " VALUE" } else { "" };
            let long = usage.iter().find(|word| word.starts_with("--")).unwrap_or(&first);
            let short = Some(usage[0]).filter(|short| short != long);
            let aliases = short.into_iter().chain(notes(&entry, "alias"));
            // An alias is a flag too, so a flag can be renamed if its old name stays as an alias.
            for flag in aliases.chain([*long]) {
                names.insert(format!("{command} {flag}{value}"));
            }
            format!("{command} {long}")
        } else {
            position += 1;
            let place = format!("{command} ARGUMENT-{position}");
            names.insert(place.clone());
            names.extend(first.ends_with("...").then(|| format!("{place} repeats")));
            names.extend(first.starts_with('[').then(|| format!("{place} is optional")));
            place
        };
        names.extend(notes(&entry, "possible values").map(|value| format!("{place} {value}")));
        let variables = notes(&entry, "env").map(|text| text.split('=').next().unwrap());
        names.extend(variables.map(|variable| format!("{place} from ${variable}")));
    }
}

/// Each entry of a help page on one line, with its heading.
fn entries(page: &str) -> Vec<(&str, String)> {
    let (mut heading, mut entries) = ("", Vec::<(&str, String)>::new());
    for line in page.lines().filter(|line| !line.trim().is_empty()) {
        match line.len() - line.trim_start().len() {
            0 => heading = line,
            _ if !heading.ends_with(':') => {}
            2 | 6 => entries.push((heading, line.trim().into())),
            _ => entries.last_mut().unwrap().1 += line,
        }
    }
    entries
}

/// The items of a note such as `[possible values: a, b]`, whose title starts with `title`.
fn notes<'a>(entry: &'a str, title: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    let note = entry.split_once(&format!("[{title}")).and_then(|(_, rest)| rest.split_once(": "));
    note.into_iter().flat_map(|(_, rest)| rest.split(']').next().unwrap().split(", "))
}
