//! Wall-clock time, and HTTP's dates.

use std::cell::Cell;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::{HeaderMap, HeaderName, HeaderValue};

/// Milliseconds since the Unix epoch. It is the wall clock because ages have to outlast a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(i64);

impl Timestamp {
    /// From milliseconds since 1970.
    pub const fn from_millis(millis: i64) -> Self {
        Self(millis)
    }

    /// The milliseconds since 1970.
    pub const fn millis(self) -> i64 {
        self.0
    }

    /// Zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0).max(0) as u64)
    }

    pub(crate) fn minus(self, duration: Duration) -> Self {
        Self(
            self.0
                .saturating_sub(duration.as_millis().try_into().unwrap_or(i64::MAX)),
        )
    }

    /// As an HTTP date.
    pub fn to_header(self) -> HeaderValue {
        let date = httpdate::fmt_http_date(UNIX_EPOCH + self.since(Self(0)));
        HeaderValue::try_from(date).expect("a date is ASCII")
    }

    /// The date in the first `name` header, if it is a valid one.
    pub fn in_header(headers: &HeaderMap, name: HeaderName) -> Option<Self> {
        thread_local! {
            /// A response's `Date` is read several times, and is the same in all answers of one
            /// second.
            static LAST: Cell<Option<([u8; 29], Timestamp)>> = const { Cell::new(None) };
        }
        let value = headers.get(name)?;
        if let Some((_, time)) = LAST.get().filter(|(text, _)| text == value.as_bytes()) {
            return Some(time);
        }
        let time = Self::parse(value.to_str().ok()?)?;
        LAST.set(value.as_bytes().try_into().ok().zip(Some(time)));
        Some(time)
    }

    /// Reads any of HTTP's three date formats, in any letter case (§4.2).
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let parsed = httpdate::parse_http_date(text)
            .or_else(|_| httpdate::parse_http_date(&usual_case(text)));
        parsed.ok().map(Self::from)
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self(
            time.duration_since(UNIX_EPOCH)
                .map_or(0, |since| since.as_millis() as i64),
        )
    }
}

fn usual_case(date: &str) -> String {
    let mut in_word = false;
    let capitalise = |c: char| {
        let was_in_word = std::mem::replace(&mut in_word, c.is_ascii_alphabetic());
        if was_in_word {
            c.to_ascii_lowercase()
        } else {
            c.to_ascii_uppercase()
        }
    };
    date.chars()
        .map(capitalise)
        .collect::<String>()
        .replace("Gmt", "GMT")
}

/// Reads delta-seconds, which saturate at 2³¹ (§1.2.2).
pub(crate) fn delta_seconds(text: &str) -> Option<Duration> {
    const MAX: u64 = 1 << 31;
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    if is_number {
        Some(Duration::from_secs(text.parse().unwrap_or(MAX).min(MAX)))
    } else {
        None
    }
}
