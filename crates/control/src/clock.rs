//! The wall clock, since what is stored has to hold over restarts and between nodes.

use std::time::{Duration, SystemTime};

use time::OffsetDateTime;

/// Seconds since 1970.
pub(crate) type Time = i64;

pub(crate) const MINUTE: i64 = 60;
pub(crate) const HOUR: i64 = 60 * MINUTE;
pub(crate) const DAY: i64 = 24 * HOUR;

pub(crate) fn since_1970() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub(crate) fn now() -> Time {
    since_1970().as_secs() as Time
}

/// Like `2030-01-31 17:05:00 UTC`.
pub fn in_words(time: Time) -> String {
    let time = OffsetDateTime::from_unix_timestamp(time).unwrap_or(OffsetDateTime::UNIX_EPOCH);
    let (hour, minute, second) = time.to_hms();
    format!("{} {hour:02}:{minute:02}:{second:02} UTC", time.date())
}
