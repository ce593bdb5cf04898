use std::collections::VecDeque;
use std::io::{BufWriter, Write, stdout};
use std::time::Duration;

use clap::Args;
use jiff::Timestamp;
use jiff::tz::Offset;
use labtap_agent::LocalAgent;
use labtap_protocols::audit::{LogType, Severity};
use serde_json::Value;

use crate::args::{ConfigFile, parse_duration};
use crate::output::{EVENT_HEADING, event_row};

#[derive(Args)]
pub(super) struct Events {
    #[command(flatten)]
    file: ConfigFile,
    /// Print each event as its exact JSON line
    #[arg(long)]
    json: bool,
    /// Keep running, and print each new event when it is saved
    #[arg(long, short)]
    follow: bool,
    /// Show only the last N events that match
    #[arg(long, short = 'n', value_name = "N", value_parser = clap::value_parser!(u32).range(..=100_000))]
    last: Option<u32>,
    #[command(flatten)]
    filter: EventFilter,
}

#[derive(Args)]
#[command(next_help_heading = "Filters")]
struct EventFilter {
    /// Only events whose code contains this text, such as RESULT; may be repeated
    #[arg(long, value_name = "CODE")]
    event: Vec<String>,
    /// Only events of this instrument or other entity
    #[arg(long, visible_alias = "instrument", value_name = "ID")]
    entity: Option<String>,
    /// Only events for this sample
    #[arg(long, value_name = "ID")]
    sample: Option<String>,
    /// Only events of this severity or higher: debug, info, warning, error or critical
    #[arg(long)]
    severity: Option<Severity>,
    /// Only events of this log type: data, service, security or error
    #[arg(long, value_name = "TYPE")]
    log_type: Option<LogType>,
    /// Only events from this time on: a UTC time such as 2026-03-25 or 2026-03-25T14:00, or an age
    /// such as 2h
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<Timestamp>,
    /// Only events before this time, written as for --since
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<Timestamp>,
}

impl Events {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let local = self.file.open()?;
        let mut out = BufWriter::new(stdout().lock());
        if !self.json {
            writeln!(out, "{EVENT_HEADING}")?;
        }
        let mut position = self.last.map_or(Ok(0), |last| self.start_of_last(&local, last))?;
        let mut waiting = VecDeque::new();
        let mut last = self.last;
        loop {
            let lines = local.events_through(&mut position, u64::MAX)?;
            let is_caught_up = lines.is_empty();
            waiting.extend(lines.into_iter().filter_map(|line| self.render(line)));
            if let Some(last) = last {
                waiting.drain(..waiting.len().saturating_sub(last as usize));
            }
            last = last.filter(|_| !is_caught_up);
            if last.is_none() {
                waiting
                    .drain(..)
                    .try_for_each(|row| out.write_all(&row).and_then(|()| out.write_all(b"\n")))?;
            }
            if is_caught_up {
                out.flush()?;
                if !self.follow {
                    return Ok(());
                }
                std::thread::sleep(Duration::from_millis(200));
            }
        }
    }

    /// A position after which there are `last` events that match, or 0. It reads back from the end
    /// in growing steps, so that a large outbox is not read whole.
    fn start_of_last(&self, local: &LocalAgent, last: u32) -> anyhow::Result<u64> {
        let mut start = local.newest_position()?;
        let mut step = u64::from(last);
        let mut matches = 0;
        while matches < last as usize && start > 0 {
            let (mut position, end) = (start.saturating_sub(step), start);
            start = position;
            while position < end
                && let lines @ [_, ..] = &local.events_through(&mut position, end)?[..]
            {
                matches += lines.iter().filter(|line| self.filter.matches(&parse(line))).count();
            }
            step *= 4;
        }
        Ok(start)
    }

    fn render(&self, line: Vec<u8>) -> Option<Vec<u8>> {
        let event = parse(&line);
        self.filter.matches(&event).then(|| if self.json { line } else { event_row(&event).into() })
    }
}

fn parse(line: &[u8]) -> Value {
    serde_json::from_slice(line).unwrap_or(Value::Null)
}

impl EventFilter {
    fn matches(&self, event: &Value) -> bool {
        let text = |key: &str| event[key].as_str().unwrap_or_default();
        let time = text("time").parse::<Timestamp>().ok();
        let mut samples = event["context"]["sample_ids"].as_array().into_iter().flatten();
        (self.event.is_empty()
            || self.event.iter().any(|part| text("event").contains(&part.to_uppercase())))
            && self.entity.as_ref().is_none_or(|id| text("entity_id") == id)
            && self.sample.as_ref().is_none_or(|id| samples.any(|sample| sample == id))
            && self.severity.is_none_or(|least| {
                text("severity").parse().is_ok_and(|severity: Severity| severity >= least)
            })
            && self.log_type.is_none_or(|log_type| text("log_type") == log_type.as_str())
            && self.since.is_none_or(|since| time >= Some(since))
            && self.until.is_none_or(|until| time < Some(until))
    }
}

fn parse_time(text: &str) -> Result<Timestamp, &'static str> {
    let civil = || Offset::UTC.to_timestamp(text.parse().ok()?).ok();
    let age = || Timestamp::now().checked_sub(parse_duration(text).ok()?).ok();
    text.parse()
        .ok()
        .or_else(civil)
        .or_else(age)
        .ok_or("expected a time such as 2026-03-25 or 2026-03-25T14:00, or an age such as 2h")
}
