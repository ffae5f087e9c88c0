//! The names that earlier releases had.

/// Renamed to [`RequestDirectives`](crate::RequestDirectives).
#[deprecated(since = "0.1.1", note = "renamed to `RequestDirectives`")]
pub type Wishes = crate::RequestDirectives;
