//! The names that earlier releases had.

/// Renamed to [`PlannedRequest`](crate::PlannedRequest).
#[deprecated(since = "0.1.1", note = "renamed to `PlannedRequest`")]
pub type Visit = crate::PlannedRequest;

/// Renamed to [`ExpectedBodies`](crate::ExpectedBodies).
#[deprecated(since = "0.1.1", note = "renamed to `ExpectedBodies`")]
pub type Truth = crate::ExpectedBodies;

/// Renamed to [`MAX_REQUESTS`](crate::MAX_REQUESTS).
#[deprecated(since = "0.1.1", note = "renamed to `MAX_REQUESTS`")]
pub const MOST_REQUESTS: u64 = crate::MAX_REQUESTS;
