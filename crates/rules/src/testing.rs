//! Shorthand for this crate's tests.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::Timestamp;

pub(crate) const NOW: Timestamp = Timestamp::from_millis(1_700_000_000_000);

/// Parses lines of `Name: value`. A value of `@-60` is the HTTP date 60 seconds before [`NOW`].
pub(crate) fn headers(text: &str) -> HeaderMap {
    let mut map = HeaderMap::new();
    for (name, value) in text.lines().map(|line| line.split_once(':').unwrap()) {
        let value = match value.trim().strip_prefix('@') {
            Some(offset) => after(offset.parse().unwrap()).to_header(),
            None => HeaderValue::from_bytes(value.trim().as_bytes()).unwrap(),
        };
        map.append(name.parse::<HeaderName>().unwrap(), value);
    }
    map
}

pub(crate) fn after(seconds: i64) -> Timestamp {
    Timestamp::from_millis(NOW.millis() + seconds * 1000)
}
