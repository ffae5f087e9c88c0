//! The clock by which connections time out.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// Good to a few milliseconds, and several times cheaper than `Instant::now`.
pub(crate) fn now() -> Duration {
    clock_gettime(ClockId::MonotonicCoarse)
        .try_into()
        .unwrap_or_default()
}
