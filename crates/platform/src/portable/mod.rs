//! What any Unix can do. It is meant for trying ringcdn on a Mac, and not for speed.

pub mod datagrams;
pub mod interface;
pub mod process;
pub mod socket;

/// The exact clocks.
pub mod clock {
    use std::time::Duration;

    use rustix::time::{ClockId, clock_gettime};

    /// The time since some start.
    pub fn monotonic() -> Duration {
        clock_gettime(ClockId::Monotonic)
            .try_into()
            .unwrap_or_default()
    }

    /// The milliseconds since 1970.
    pub fn unix_millis() -> i64 {
        let time = clock_gettime(ClockId::Realtime);
        time.tv_sec * 1000 + time.tv_nsec / 1_000_000
    }
}

/// Any read may wait for the disk.
pub mod file {
    /// It gives nothing, so the caller reads on a thread that may wait.
    pub fn read_if_cached(_file: &std::fs::File, _buffer: &mut [u8], _offset: u64) -> bool {
        false
    }
}

/// The C library's allocator is not used.
pub mod heap {
    /// Nothing is known of it.
    pub const IS_TIGHT: bool = false;

    /// It has no settings.
    pub fn set_up() {}

    /// It holds nothing.
    pub fn trim() {}
}
