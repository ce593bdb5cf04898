//! A request's parameters. The code that understands a parameter removes it. Any that is left at
//! the end is an error.

use std::fmt::Display;
use std::str::FromStr;

use jiff::tz::Offset;
use jiff::{Timestamp, civil};

use crate::error::Error;

/// The highest page number and page size that a request may ask for.
const MAX_PAGE: i64 = 100_000;
const MAX_PER_PAGE: i64 = 100;

/// Other accepted names for parameters. Case, underscores and hyphens are ignored.
const ALIASES: [(&str, &str); 10] = [
    ("site", "siteid"),
    ("machine", "machineid"),
    ("device", "deviceid"),
    ("sample", "sampleid"),
    ("patient", "patientid"),
    ("entityid", "recordid"),
    ("userid", "actorid"),
    ("activity", "action"),
    ("from", "fromdate"),
    ("to", "todate"),
];

pub(crate) struct Parameters(pub(crate) Vec<(String, String)>);

pub(crate) struct Paging {
    pub(crate) page: i64,
    pub(crate) per_page: i64,
}

impl Parameters {
    /// An empty value counts as absent, because a form also sends its empty fields.
    pub(crate) fn text(&mut self, name: &str) -> Result<Option<String>, Error> {
        let mut given = self
            .0
            .extract_if(.., |(given, _)| canonical_name(given) == canonical_name(name))
            .collect::<Vec<_>>();
        given.retain(|(_, value)| !value.is_empty());
        match given.pop() {
            Some((name, _)) if !given.is_empty() => {
                Err(Error::parameter(&name, "it is given twice"))
            }
            found => Ok(found.map(|(_, value)| value)),
        }
    }

    pub(crate) fn required(&mut self, name: &str) -> Result<String, Error> {
        let given = self.text(name)?.filter(|text| !text.trim().is_empty());
        given.ok_or_else(|| Error::parameter(name, "it is required"))
    }

    pub(crate) fn parsed<T: FromStr<Err: Display>>(
        &mut self,
        name: &str,
    ) -> Result<Option<T>, Error> {
        self.read(name, |text| text.parse().map_err(|problem: T::Err| problem.to_string()))
    }

    /// An error names the parameter as the caller wrote it.
    pub(crate) fn read<T, E: ToString>(
        &mut self,
        name: &str,
        read: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Error> {
        let written = self
            .0
            .iter()
            .find(|(given, _)| canonical_name(given) == canonical_name(name))
            .map(|(given, _)| given.clone());
        let wrong = |problem| Error::parameter(written.as_deref().unwrap_or(name), problem);
        self.text(name)?.map(|text| read(&text).map_err(wrong)).transpose()
    }

    pub(crate) fn flag(&mut self, name: &str) -> Result<bool, Error> {
        let read = |text: &str| match &*text.to_ascii_lowercase() {
            "true" | "1" => Ok(true),
            "false" | "0" => Ok(false),
            _ => Err("expected true or false"),
        };
        Ok(self.read(name, read)?.unwrap_or(false))
    }

    /// The first and last millisecond of the period from `fromDate` to `toDate`. A date with no
    /// time means that whole day in UTC.
    pub(crate) fn period(&mut self) -> Result<[Option<i64>; 2], Error> {
        let from = self.read("fromDate", |text| time(text, civil::Time::MIN))?;
        let to = self.read("toDate", |text| time(text, civil::Time::MAX))?;
        match from.zip(to) {
            Some((from, to)) if to < from => {
                Err(Error::parameter("toDate", "it is before fromDate"))
            }
            _ => Ok([from, to]),
        }
    }

    pub(crate) fn paging(&mut self) -> Result<Paging, Error> {
        let mut number = |name, most: i64| {
            let within =
                |text: &str| text.parse().ok().filter(|number| (1..=most).contains(number));
            self.read(name, |text| {
                within(text).ok_or(format!("expected a whole number from 1 to {most}"))
            })
        };
        Ok(Paging {
            page: number("page", MAX_PAGE)?.unwrap_or(1),
            per_page: number("perPage", MAX_PER_PAGE)?.unwrap_or(50),
        })
    }

    pub(crate) fn finish(self) -> Result<(), Error> {
        match self.0.first() {
            Some((name, _)) => Err(Error::parameter(name, "this parameter is not accepted here")),
            None => Ok(()),
        }
    }
}

impl Paging {
    pub(crate) fn offset(&self) -> i64 {
        (self.page - 1) * self.per_page
    }

    pub(crate) fn envelope(
        &self,
        logs: Vec<serde_json::Value>,
        total: i64,
        is_grouped: bool,
    ) -> serde_json::Value {
        let pages = total.cast_unsigned().div_ceil(self.per_page.cast_unsigned());
        serde_json::json!({
            "logs": logs, "total": total, "page": self.page, "perPage": self.per_page, "totalPages": pages, "grouped": is_grouped,
        })
    }
}

fn canonical_name(name: &str) -> String {
    let name = name.to_ascii_lowercase().replace(['_', '-'], "");
    ALIASES.iter().find(|(alias, _)| *alias == name).map_or(name, |(_, usual)| (*usual).into())
}

fn time(text: &str, time_of_day: civil::Time) -> Result<i64, &'static str> {
    let civil = || match text.len() {
        10 => Some(text.parse::<civil::Date>().ok()?.to_datetime(time_of_day)),
        _ => text.parse().ok(),
    };
    // A plus sign that was not escaped arrives as a space.
    let signed = || {
        text.rsplit_once(' ')
            .filter(|_| text.contains('T'))
            .and_then(|(time, offset)| format!("{time}+{offset}").parse().ok())
    };
    let time = text
        .parse::<Timestamp>()
        .ok()
        .or_else(signed)
        .or_else(|| Offset::UTC.to_timestamp(civil()?).ok());
    time.map(Timestamp::as_millisecond)
        .ok_or("expected a date or time such as 2026-03-25 or 2026-03-25T14:00:00Z")
}
