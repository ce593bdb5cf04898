//! Time as the database stores it.

/// The current time, in milliseconds since 1970.
pub(crate) fn now() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}

pub(crate) fn millis(length: std::time::Duration) -> i64 {
    length.as_millis().try_into().unwrap_or(i64::MAX)
}

pub(crate) fn timestamp(millis: i64) -> jiff::Timestamp {
    jiff::Timestamp::from_millisecond(millis).unwrap_or_default()
}

pub(crate) fn time_text(millis: i64) -> String {
    labtap_protocols::audit::format_time(timestamp(millis))
}
