//! The names that earlier releases had.

/// Renamed to [`ProxyService`](crate::ProxyService).
#[deprecated(since = "0.1.1", note = "renamed to `ProxyService`")]
pub type Entrance = crate::ProxyService;
