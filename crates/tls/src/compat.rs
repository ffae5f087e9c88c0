//! The names that earlier releases had.

/// Renamed to [`CertStore`](crate::CertStore).
#[deprecated(since = "0.1.1", note = "renamed to `CertStore`")]
pub type Shelf = crate::CertStore;
