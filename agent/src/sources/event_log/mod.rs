//! Follows channels of the Windows event log. Only `system` calls Windows, so the rest can be
//! tested anywhere.

#[cfg(windows)]
mod system;

use std::io;

use jiff::Timestamp;
use labtap_protocols::workstation::documents::DocumentPrivacy;
use labtap_protocols::workstation::host::RecordFilter;
use labtap_protocols::workstation::host::windows::{Channel, EventLogMapper, EventLogRecord};
use serde::{Deserialize, Serialize};

use super::SourceContext;
use super::poller::{PollResult, Poller};
use crate::links::LinkError;

const BATCH: usize = 200;

/// `ERROR_EVT_QUERY_RESULT_STALE`: the log was cleared or wrapped during a query.
const STALE: i32 = 15011;

#[derive(Clone, Copy, PartialEq, Eq)]
enum QueryOrder {
    OldestFirst,
    NewestFirst,
}

trait EventLog: Send + 'static {
    /// The XML of up to `most` records that an XPath query selects.
    fn query(
        &self,
        channel: &str,
        xpath: &str,
        order: QueryOrder,
        most: usize,
    ) -> io::Result<Vec<String>>;

    fn is_enabled(&self, channel: &str) -> io::Result<bool>;
}

#[cfg(not(windows))]
mod system {
    pub(super) struct System;

    impl super::EventLog for System {
        fn query(
            &self,
            _: &str,
            _: &str,
            _: super::QueryOrder,
            _: usize,
        ) -> std::io::Result<Vec<String>> {
            Err(std::io::ErrorKind::Unsupported.into())
        }

        fn is_enabled(&self, _: &str) -> std::io::Result<bool> {
            Err(std::io::ErrorKind::Unsupported.into())
        }
    }
}

pub(super) struct EventLogPoller {
    system: Box<dyn EventLog>,
    name: String,
    channels: Vec<(Channel, Option<Bookmark>)>,
    wanted: RecordFilter,
    privacy: DocumentPrivacy,
    interpreter: EventLogMapper,
}

/// The last record that was read. Numbers are used again after a log is cleared, so the time is
/// kept too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Bookmark {
    number: u64,
    time: Option<Timestamp>,
}

impl EventLogPoller {
    pub(super) fn new(
        name: &str,
        channels: &[Channel],
        wanted: RecordFilter,
        privacy: DocumentPrivacy,
        context: &SourceContext,
    ) -> Self {
        let channels = channels
            .iter()
            .map(|channel| (*channel, context.outbox.read_note(&format!("{name}\n{}", channel.0))))
            .collect();
        Self {
            system: Box::new(system::System),
            name: name.into(),
            channels,
            wanted,
            privacy,
            interpreter: EventLogMapper::default(),
        }
    }

    fn records(
        &self,
        channel: &str,
        xpath: &str,
        order: QueryOrder,
        most: usize,
    ) -> io::Result<Vec<EventLogRecord>> {
        let parse = |xml: &String| {
            EventLogRecord::parse(xml)
                .ok_or_else(|| io::Error::other("a record's XML cannot be read"))
        };
        self.system.query(channel, xpath, order, most)?.iter().map(parse).collect()
    }

    fn one(&self, channel: &str, xpath: &str, order: QueryOrder) -> io::Result<Option<Bookmark>> {
        Ok(self.records(channel, xpath, order, 1)?.first().map(Bookmark::at))
    }

    /// The records after a bookmark, the next bookmark, and any gap before them.
    fn read(
        &self,
        (channel, ids): Channel,
        bookmark: Option<Bookmark>,
    ) -> io::Result<(Vec<EventLogRecord>, Bookmark, Option<&'static str>)> {
        let newest = self.one(channel, "*", QueryOrder::NewestFirst)?.unwrap_or_default();
        let Some(mut bookmark) = bookmark.filter(|bookmark| *bookmark != newest) else {
            return Ok((Vec::new(), newest, None));
        };
        let mut gap = None;
        if bookmark.number > 0
            && self.one(
                channel,
                &format!("*[System[EventRecordID={}]]", bookmark.number),
                QueryOrder::OldestFirst,
            )? != Some(bookmark)
        {
            let oldest = self.one(channel, "*", QueryOrder::OldestFirst)?.unwrap_or_default();
            gap = (oldest.number != bookmark.number + 1)
                .then_some(if oldest.number > bookmark.number { "wrapped" } else { "cleared" });
            bookmark = Bookmark::default();
        }
        let ids = ids.iter().map(|id| format!("EventID={id}")).collect::<Vec<_>>().join(" or ");
        let xpath = format!(
            "*[System[({ids}) and EventRecordID>{} and EventRecordID<={}]]",
            bookmark.number, newest.number
        );
        let records = self.records(channel, &xpath, QueryOrder::OldestFirst, BATCH)?;
        let next = records.last().filter(|_| records.len() == BATCH).map_or(newest, Bookmark::at);
        Ok((records, next, gap))
    }
}

impl Bookmark {
    fn at(record: &EventLogRecord) -> Self {
        Self { number: record.number, time: record.time }
    }
}

impl Poller for EventLogPoller {
    fn poll(&mut self) -> Result<PollResult, LinkError> {
        let mut found = PollResult::default();
        let mut readings = Vec::new();
        for (index, (channel, bookmark)) in self.channels.iter().enumerate() {
            let name = channel.0;
            if self.system.is_enabled(name).is_ok_and(|is_enabled| !is_enabled) {
                found.warning = Some(format!(
                    "the log {name} is off: as an administrator, run  wevtutil sl {name} /e:true"
                ));
            }
            match self.read(*channel, *bookmark) {
                Ok(reading) => readings.push((index, reading)),
                // The next poll finds that the bookmark is gone, and records the gap.
                Err(error) if error.raw_os_error() == Some(STALE) => {}
                Err(error) => {
                    let help = Some("run the agent as a service, or add its user to the group Event Log Readers".into());
                    return Err(LinkError {
                        problem: format!("cannot read the log {name}: {error}"),
                        help,
                    });
                }
            }
        }
        for (index, (records, next, gap)) in readings {
            let ((name, _), bookmark) = &mut self.channels[index];
            if let Some(cause) = gap {
                found.gap(
                    cause,
                    format!(
                        "the log {name} was {cause}, and records that had not been read may be lost"
                    ),
                );
            }
            let events =
                records.iter().filter_map(|record| self.interpreter.event(record, &self.privacy));
            found.events.extend(events.filter(|draft| self.wanted.includes(draft)));
            found.has_more |= records.len() == BATCH;
            if bookmark.replace(next) != Some(next) {
                found.note(format!("{}\n{name}", self.name), &next);
            }
        }
        if self.interpreter.hides_names {
            found.warning.get_or_insert("Windows hides document names: turn on the group policy \"Allow job name in event logs\"".into());
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Mutex};

    use labtap_protocols::audit::PseudonymKey;
    use labtap_protocols::workstation::host::windows::APPLICATION;

    use super::*;

    /// A channel of crash records. Each is its record number and the second in which it was
    /// written.
    #[derive(Clone, Default)]
    struct Simulated(Arc<Mutex<Vec<(u64, u64)>>>);

    impl EventLog for Simulated {
        fn query(
            &self,
            _: &str,
            xpath: &str,
            order: QueryOrder,
            most: usize,
        ) -> io::Result<Vec<String>> {
            let bound = |operator: &str| {
                xpath
                    .split_once(&format!("EventRecordID{operator}"))?
                    .1
                    .split([' ', ']'])
                    .next()?
                    .parse::<u64>()
                    .ok()
            };
            let mut records = self.0.lock().unwrap().clone();
            records.retain(|(number, _)| {
                bound("=").is_none_or(|only| *number == only)
                    && Some(*number) > bound(">")
                    && bound("<=").is_none_or(|last| *number <= last)
            });
            if order == QueryOrder::NewestFirst {
                records.reverse();
            }
            let xml = |(number, second)| {
                format!(
                    "<Event><System><Provider Name='Application Error'/><EventID>1000</EventID><EventRecordID>{number}</EventRecordID>\
                     <TimeCreated SystemTime='2026-01-01T00:00:{second:02}Z'/></System><EventData><Data>x.exe</Data></EventData></Event>"
                )
            };
            Ok(records.into_iter().take(most).map(xml).collect())
        }

        fn is_enabled(&self, _: &str) -> io::Result<bool> {
            Ok(!self.0.lock().unwrap().is_empty())
        }
    }

    #[test]
    fn each_record_is_read_once_and_a_cleared_or_wrapped_log_is_a_gap() {
        let log = Simulated::default();
        let mut logs = EventLogPoller {
            system: Box::new(log.clone()),
            name: "host".into(),
            channels: vec![(APPLICATION, None)],
            wanted: RecordFilter { logons: false, crashes: true },
            privacy: DocumentPrivacy {
                key: PseudonymKey::new(b""),
                shows_text: false,
                sample_id: None,
            },
            interpreter: EventLogMapper::default(),
        };
        let mut after = |numbers: std::ops::Range<u64>, second| {
            *log.0.lock().unwrap() = numbers.map(|number| (number, second)).collect();
            let found = logs.poll().unwrap();
            let told = found
                .events
                .iter()
                .filter_map(|event| event.context.get("record_id").or(event.context.get("cause")))
                .map(|told| told.to_string());
            told.chain(
                found
                    .warning
                    .filter(|warning| warning.contains("wevtutil sl"))
                    .map(|_| "off".into()),
            )
            .collect::<Vec<_>>()
            .join(" ")
        };
        assert_eq!(
            [after(1..3, 0), after(1..5, 0), after(1..5, 0), after(5..7, 0)],
            ["", "3 4", "", "5 6"]
        );
        assert_eq!(
            [after(9..11, 0), after(1..3, 1), after(1..4, 2)],
            ["\"wrapped\" 9 10", "\"cleared\" 1 2", "\"cleared\" 1 2 3"]
        );
        assert_eq!([after(0..0, 0), after(1..2, 3)], ["\"cleared\" off", "1"]);
        assert!(after(1..300, 3).ends_with(" 201") && after(1..300, 3).starts_with("202 "));
    }
}
