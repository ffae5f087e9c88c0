//! The names that earlier releases had.

/// Renamed to [`MAX_KEYS`](super::MAX_KEYS).
#[deprecated(since = "0.1.1", note = "renamed to `MAX_KEYS`")]
pub const MOST_KEYS: usize = super::MAX_KEYS;

/// Renamed to [`MAX_POINTS`](super::MAX_POINTS).
#[deprecated(since = "0.1.1", note = "renamed to `MAX_POINTS`")]
pub const MOST_POINTS: usize = super::MAX_POINTS;
