//! Clocks that are good to a few milliseconds, and several times cheaper than the exact ones.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// The time since some start. It never goes back.
#[inline]
pub fn monotonic() -> Duration {
    clock_gettime(ClockId::MonotonicCoarse)
        .try_into()
        .unwrap_or_default()
}

/// The milliseconds since 1970.
#[inline]
pub fn unix_millis() -> i64 {
    let time = clock_gettime(ClockId::RealtimeCoarse);
    time.tv_sec * 1000 + time.tv_nsec / 1_000_000
}
