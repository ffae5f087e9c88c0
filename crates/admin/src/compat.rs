//! The names that earlier releases had.

/// Renamed to [`ClusterStatus`](crate::ClusterStatus).
#[deprecated(since = "0.1.1", note = "renamed to `ClusterStatus`")]
pub type Survey = crate::ClusterStatus;
