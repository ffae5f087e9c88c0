//! The names that earlier releases had. Those of `placement` are in its own `compat`, so that they
//! keep their paths.

/// Renamed to [`MAX_NODES`](crate::MAX_NODES).
#[deprecated(since = "0.1.1", note = "renamed to `MAX_NODES`")]
pub const MOST_NODES: usize = crate::MAX_NODES;
